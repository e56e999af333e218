//! The zklock operator.

pub mod crd;
pub mod names;
