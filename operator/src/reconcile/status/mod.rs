//! Each lock's status.

pub mod plan;
pub mod sync;
