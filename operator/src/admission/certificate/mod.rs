//! The certificate that the webhooks are served with: the operator's own, or one from a folder.

mod rotation;
mod schedule;
mod served;

pub use rotation::Rotation;
pub use served::Served;
