//! Each pod's role.

pub mod plan;
pub mod removal;
pub mod sync;
