//! What the client crate's errors mean.

use zookeeper_client::Error;

use crate::{Problem, Reason};

/// Whether the request may or may not have taken effect, and its connection is over.
pub fn is_connection_error(error: &Error) -> bool {
    use Error::*;
    let lost = matches!(error, ConnectionLoss | Custom(_) | Timeout | NoHosts | ClientClosed);
    let refused = matches!(error, SessionExpired | SessionMoved | AuthFailed);
    // The codes that the crate does not know include ZooKeeper's own for a timeout and a lost connection.
    let garbled = matches!(error, UnexpectedError(_) | UnexpectedErrorCode(_) | UnmarshalError { .. });
    lost || refused || garbled
}

/// For `map_err`: explains a request on `path` that failed.
pub fn failed(path: &str) -> impl Fn(Error) -> Problem + '_ {
    move |error| match error {
        Error::NoAuth => crate::acl::denied(path),
        _ if is_connection_error(&error) => {
            Reason::ZooKeeperUnreachable.because("the connection to ZooKeeper broke: try again")
        }
        _ => Reason::ZooKeeperError.because(format!("ZooKeeper refused a request on {path}: {error}")),
    }
}

/// Turns "no such znode" into `None`.
pub fn found<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::NoNode) => Ok(None),
        other => other.map(Some),
    }
}
