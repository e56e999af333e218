//! Orders a lock's queue, for `spec.placement`, for the trial of a new revision, and past pods whose application is down.
//!
//! Its only means is the range of tokens that a transfer uses. ZooKeeper still decides who holds, so a wrong ranking
//! cannot make two holders, and an order that has been reached outlasts the operator.
//!
//! ```text
//!  snapshot, pods, nodes ─► placer ─► planner: rank ─► history, uptime ─► plan ─┬─► sync ────► the definition
//!                                                                               └─► explain ─► the status
//! ```
//!
//! It has no loop of its own. `queue` calls it, since a step is right only for the snapshot that it was planned from.

mod entrant;
mod explain;
mod history;
mod placer;
mod plan;
mod planner;
mod rank;
mod sync;
#[cfg(test)]
mod tests;
mod uptime;

pub use explain::{LEAVING, NODES_UNKNOWN, REORDERING};
pub use placer::Placer;
pub use plan::Step;
pub use sync::write;
