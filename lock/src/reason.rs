use std::borrow::Cow;
use std::fmt;

use serde::Serialize;

/// Why a lock is not held, or a request was refused. Spelled alike in conditions, events, metrics and socket answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub enum Reason {
    // The way to ZooKeeper.
    Connecting,
    ZooKeeperUnreachable,
    ZooKeeperError,
    AuthenticationFailed,
    TlsFailed,
    InvalidCredentials,
    AccessDenied,
    TimeoutNotGranted,
    // The definition.
    LockNotFound,
    InvalidDefinition,
    ImmutableField,
    OwnedElsewhere,
    Settling,
    Retired,
    Suspended,
    // The queue.
    Joining,
    Queued,
    LockDelay,
    QueueFull,
    SequenceExhausted,
    // The end of a grant.
    Released,
    Revoked,
    SteppedDown,
    PermitsLowered,
    LeaseLapsed,
    SessionExpired,
    NodeDeleted,
    TtlExpired,
    // The contender.
    Unhealthy,
    ShuttingDown,
    NotDeclared,
    NotAttached,
    RunInProgress,
    // A request.
    InvalidRequest,
    LimitExceeded,
    NotFound,
    HoldNotFound,
    NotHeld,
    AccessNotSupported,
    UpgradeRefused,
    NotRevocable,
    StaleToken,
}

impl Reason {
    pub fn because(self, message: impl Into<Cow<'static, str>>) -> Problem {
        Problem { reason: self, message: message.into() }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

/// A reason, and a sentence that says what happened and what to do.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}: {message}")]
pub struct Problem {
    pub reason: Reason,
    pub message: Cow<'static, str>,
}
