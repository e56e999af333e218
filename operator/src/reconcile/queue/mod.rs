//! One lock's dealings with ZooKeeper.

pub mod definition;
pub mod handover;
pub mod readiness;
pub mod sync;
