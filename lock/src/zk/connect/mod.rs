mod backoff;
mod candidates;
mod connection;
mod credentials;
mod dialer;
mod ensemble;
mod handshake_limit;
mod probe;
mod resolver;
mod socket;
mod tls;
mod tunnel;

pub use connection::{Connection, is_server_too_old, poll_task};
pub use credentials::Credentials;
pub use dialer::Dialer;
pub use ensemble::Ensemble;
