//! One lock's dealings with ZooKeeper.

pub mod definition;
pub mod handover;
mod plan;
pub mod readiness;
pub mod sync;
