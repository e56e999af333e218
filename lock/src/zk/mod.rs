//! Everything that talks to ZooKeeper.
//!
//! ```text
//!  Locks ── commands ──► SessionDriver ── requests ──► Exchange ──► Connection ──► server
//!        ◄── events ────  (one for each session)                        ▲
//!                              └── when there is none ──► Dialer ───────┘
//! ```
//!
//! [`Locks`] contends. [`Store`] writes definitions, and [`QueueReader`] and [`query`] only look on. Those three take a
//! plain [`Client`], from [`Ensemble::connect`] or from [`Locks::client`].

mod acls;
mod backoff;
mod candidates;
mod changes;
mod connection;
mod contender;
mod credentials;
mod dialer;
mod ensemble;
mod exchange;
mod handshake_limit;
mod locks;
mod mark_cache;
mod probe;
pub mod query;
pub mod ready;
mod requests;
mod resolver;
mod session_driver;
mod snapshot;
mod socket;
mod store;
mod tls;
mod tunnel;

pub use changes::Changes;
pub use connection::is_server_too_old;
pub use contender::Contender;
pub use credentials::Credentials;
pub use ensemble::Ensemble;
pub use locks::{Claim, Locks};
pub use snapshot::{QueueReader, Snapshot};
pub use store::{Applied, Store, Stored};
pub use zookeeper_client::Client;
use zookeeper_client::Error;

use crate::{Problem, Reason};

/// Whether the request may or may not have taken effect, and its connection is over.
fn is_connection_error(error: &Error) -> bool {
    use Error::*;
    let lost = matches!(error, ConnectionLoss | Custom(_) | Timeout | NoHosts | ClientClosed);
    let refused = matches!(error, SessionExpired | SessionMoved | AuthFailed);
    let garbled = matches!(error, UnexpectedError(_) | UnmarshalError { .. });
    lost || refused || garbled
}

/// For `map_err`: explains a request on `path` that failed.
fn failed(path: &str) -> impl Fn(Error) -> Problem + '_ {
    move |error| match error {
        Error::NoAuth => crate::acl::denied(path),
        _ if is_connection_error(&error) => {
            Reason::ZooKeeperUnreachable.because("the connection to ZooKeeper broke: try again")
        }
        _ => Reason::ZooKeeperError.because(format!("ZooKeeper refused a request on {path}: {error}")),
    }
}

/// Turns "no such znode" into `None`.
fn found<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::NoNode) => Ok(None),
        other => other.map(Some),
    }
}
