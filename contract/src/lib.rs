//! All that the operator tells the sidecar.
