//! The operator as a client of Kubernetes: reaching the API server, calling it, and electing a leader.

pub(crate) mod api;
pub(crate) mod clock;
pub mod connect;
pub(crate) mod election;
mod replica;

pub use replica::Replica;
