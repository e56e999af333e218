//! Everything that talks to ZooKeeper.

mod acls;
mod credentials;
mod dialer;
mod ensemble;
pub mod inquiry;
mod link;
mod locks;
mod requests;
mod socket;
mod store;
mod survey;

pub use credentials::Credentials;
pub use ensemble::Ensemble;
pub use locks::{Claim, Locks};
pub use store::{Applied, Store, Stored};
pub use survey::{Changes, Contender, Survey, Surveyor};
pub use zookeeper_client::Client;
use zookeeper_client::Error;

use crate::{Problem, Reason};

/// Whether the request may or may not have taken effect, and its connection is over.
fn is_connection_error(error: &Error) -> bool {
    use Error::*;
    matches!(
        error,
        ConnectionLoss | Custom(_) | Timeout | NoHosts | ClientClosed | SessionExpired | SessionMoved | AuthFailed
    ) || matches!(error, UnexpectedError(_) | UnmarshalError { .. })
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

/// Turns "no such node" into `None`.
fn found<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::NoNode) => Ok(None),
        other => other.map(Some),
    }
}
