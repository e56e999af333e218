//! ZooKeeper locks whose every grant is a deadline.
//!
//! ```text
//!  caller ─► zk::Locks ── events, now ──► engine::Engine (no I/O, no clock)
//!               │      ◄── actions ─────      │ definition, node, queue, lease, token
//!               ▼
//!           ZooKeeper ◄── zk::Store (definitions), zk::Surveyor (who holds, who waits)
//! ```

pub mod acl;
pub mod definition;
pub mod duration;
pub mod engine;
pub mod lease;
pub mod mark;
pub mod node;
pub mod path;
pub mod queue;
mod reason;
mod time;
mod token;
pub mod zk;

pub use definition::{Definition, Handover, Interop, Mode, Phase, Recipe};
pub use node::Access;
pub use path::LockPath;
pub use reason::{Problem, Reason};
pub use time::Time;
pub use token::{Epoch, Token};
