//! What findings are about.

pub mod quantity;
