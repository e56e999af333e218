//! Finding out when each of our nodes in a queue has its turn.
//!
//! All of a session's claims in one queue share one `QueueWatch`, and so one listing and one set of watches. It walks
//! the known nodes from the front, and stops at the first of ours that is blocked:
//!
//! ```text
//!  front ─►  other   ours    other     other    ours      other   ours     (2 permits)
//!                    Clear   watched   watched  Blocked           Blocked, and reads nothing
//! ```
//!
//! That node cannot hold until one of its `permits` nearest blockers leaves, so only those are watched. Ours that are
//! behind it cannot hold before it does.
//!
//! Each `advance` takes what has come in, and then decides what it can and asks for what it lacks:
//!
//! ```text
//!  claims ──────────────► watch ──┐                          ┌─► Members ── each changed Turn ──► claims
//!                                 ├─► KnownNodes ──► turns ──┤      ▲ Delayed or Clear
//!  ZooKeeper ─► inbox ─► replies ─┘                          ├─► marks, with LockDelays
//!      ▲                                                     │      │
//!      └──────── Reads, and the watches on blockers ◄────────┴──────┘
//! ```
//!
//! | File | Job |
//! |---|---|
//! | `all` | A session's `QueueWatch`es, and which of them must advance |
//! | `watch` | The type, and the claims' calls |
//! | `known_nodes`, `members`, `reads` | Its state: everyone's nodes, our claims' verdicts, and what has been asked |
//! | `replies` | What each reply and each fired watch shows |
//! | `turns` | Who is clear and who is blocked, and what to read next |
//! | `marks`, `lock_delays` | Under a lock delay: which abandoned marks block a waiter, and until when |
//! | `takeovers` | Deleting a blocker that holds, and has stopped renewing |
//! | `release_signal`, `front` | Spare a waiter from further back a read and a write when its turn comes |

mod all;
mod front;
mod known_nodes;
mod lock_delays;
mod marks;
mod members;
mod reads;
mod release_signal;
mod replies;
mod takeovers;
mod turns;
mod watch;

pub use all::QueueWatches;
pub use known_nodes::NodeKey;
pub use lock_delays::ServerClock;
pub use members::{NodeInfo, Turn, Verdict};
pub use release_signal::release_signal;
pub use turns::uses_hints;
pub use watch::QueueWatch;
