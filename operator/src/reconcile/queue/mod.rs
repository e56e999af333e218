//! One lock's dealings with ZooKeeper.
//!
//! `sync` is the loop. It has `definition` store what `plan` and `handover` ask for, lets `placement` order the queue,
//! and publishes each state of the queue as a `View`. A second loop, `readiness`, reads when a wrapped holder is ready.

mod definition;
mod handover;
mod plan;
pub mod readiness;
mod sync;

pub use sync::QueueSync;
