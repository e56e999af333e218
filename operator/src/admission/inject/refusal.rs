//! The outcome for a pod that cannot be injected.

/// Why a pod is not admitted, and the cure.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub String);
