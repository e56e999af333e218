use std::borrow::Cow;
use std::fmt;

use serde::Serialize;

/// Why a lock is not held, or a request was refused. Spelled alike in conditions, events, metrics and socket answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub enum Reason {
    // The way to ZooKeeper.
    /// There is no answer from ZooKeeper yet.
    Connecting,
    /// No server answers, or none answers in time.
    ZooKeeperUnreachable,
    /// ZooKeeper refused a request, is too old, or gave an answer that cannot be right.
    ZooKeeperError,
    /// ZooKeeper refused the credentials.
    AuthenticationFailed,
    /// The TLS handshake failed.
    TlsFailed,
    /// The files of the credentials cannot be used.
    InvalidCredentials,
    /// A znode's ACL keeps this client out.
    AccessDenied,
    /// The servers do not allow the lock's session timeout.
    TimeoutNotGranted,
    /// ZooKeeper has gone back to data that is older than some that was seen.
    StaleData,
    // The definition.
    /// The lock has no definition.
    LockNotFound,
    /// The definition is unreadable, out of range, or from a newer zklock.
    InvalidDefinition,
    /// The change would alter the lock's mode or its interop settings.
    ImmutableField,
    /// Another install of the operator defines this lock.
    OwnedElsewhere,
    /// ZooKeeper's data is new or may lack the latest, and promises from before may still be running.
    Settling,
    /// The lock was deleted.
    Retired,
    /// The lock is suspended.
    Suspended,
    // The queue.
    /// The contender is making its node, or finding out who is ahead.
    Joining,
    /// Other contenders are ahead.
    Queued,
    /// A holder vanished, and the lock's delay is running.
    LockDelay,
    /// Too many contenders are ahead.
    QueueFull,
    /// A shared path's sequence counter has run out.
    SequenceExhausted,
    /// A shared path has contenders of another recipe, which no node of ours would keep out.
    WrongRecipe,
    // The end of a grant.
    /// The holder let go.
    Released,
    /// Another contender asked the holder to let go.
    Revoked,
    /// The holder was asked to go to the back of the queue.
    SteppedDown,
    /// The semaphore now has fewer permits than holders.
    PermitsLowered,
    /// ZooKeeper did not confirm the session in time.
    LeaseLapsed,
    /// The session is over, and its nodes go with it.
    SessionExpired,
    /// Something else deleted the contender's node.
    NodeDeleted,
    /// The hold was not renewed in time.
    TtlExpired,
    // The contender.
    /// The application fails its health check.
    Unhealthy,
    /// The sidecar is exiting.
    ShuttingDown,
    /// The sidecar does not contend for this lock by itself.
    NotDeclared,
    /// The sidecar contends only while a `zklock run` is attached, and none is.
    NotAttached,
    /// Another `zklock run` is attached.
    RunInProgress,
    // A request.
    /// The request is malformed.
    InvalidRequest,
    /// The request is over one of the sidecar's limits.
    LimitExceeded,
    /// There is no such route.
    NotFound,
    /// There is no such hold, or it is over.
    HoldNotFound,
    /// The request is for a holder, and this contender is none.
    NotHeld,
    /// Only a read-write lock has readers.
    AccessNotSupported,
    /// A reader asked to write, which could deadlock.
    UpgradeRefused,
    /// The holder's library has no safe way to be asked to let go.
    NotRevocable,
    /// No grant has this token now.
    StaleToken,
}

impl Reason {
    /// Adds the sentence that says what happened and what to do.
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
    /// For programs.
    pub reason: Reason,
    /// For people.
    pub message: Cow<'static, str>,
}
