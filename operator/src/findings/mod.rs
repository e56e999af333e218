//! What is said about a workload, without changing it.

mod pid_1;
pub mod rollout;
mod warnings;
pub mod workload;

pub use warnings::warnings;
