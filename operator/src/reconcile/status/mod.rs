//! Each lock's status.

mod events;
pub mod plan;
pub mod sync;
