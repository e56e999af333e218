//! What the sidecar and the operator both need in order to run as a service. It knows nothing of locks or Kubernetes.
//!
//! Each program does its work on one thread, so nothing here may keep that thread waiting.

#![warn(missing_docs)]

pub mod connections;
pub mod listen;
pub mod log;
pub mod metrics;
pub mod output;
pub mod runtime;
