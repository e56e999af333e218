//! Getting a connection to one of an ensemble's servers.
//!
//! ```text
//!  ensemble, credentials         which servers, and what to show them
//!  dialer                        tries addresses until one will have us
//!   ├─ resolver                  the addresses of the names
//!   ├─ candidates ── tcp_check   which address is worth a handshake next
//!   ├─ backoff, handshake_limit  how long to wait before a handshake, and for one
//!   └─ connection                one handshake, and what it leaves
//!       └─ socket, tls, tunnel   what the client crate does not offer
//! ```

mod backoff;
mod candidates;
mod connection;
mod credentials;
mod dialer;
mod ensemble;
mod handshake_limit;
mod resolver;
mod socket;
mod tcp_check;
mod tls;
mod tunnel;

pub use connection::{Connection, is_server_too_old, poll_task};
pub use credentials::Credentials;
pub use dialer::Dialer;
pub use ensemble::Ensemble;
