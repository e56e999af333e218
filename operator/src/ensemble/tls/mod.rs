//! Mutual TLS for the bundled ensemble: its certificates, and the way between `off`, `optional` and `required`.
//!
//! One `secret` holds the `state`, and with it the files that the servers mount. The state has one `generation` of
//! certificates, or two during a rotation.
//!
//! ```text
//!  the leader:      driver ─► secret ─► servers, which it restarts one by one, or else replaces all at once
//!                               │
//!  every replica:               ├─► observer ─► each namespace's identity, and the operator's own session
//!  Helm's hook:                 └─► wait
//! ```

mod config;
mod driver;
mod generation;
mod observer;
mod secret;
mod servers;
mod state;
mod wait;

pub(crate) use config::Config;
pub(crate) use driver::{Clients, drive};
pub(crate) use observer::Tls;
pub use state::Mode;
pub use wait::Wait;
