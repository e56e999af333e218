//! Looking after the bundled ensemble: its mutual TLS, and the upkeep of each server.

pub mod tls;
pub mod upkeep;
