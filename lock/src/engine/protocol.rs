//! What passes between the engine and whatever carries its requests.

use std::time::Duration;

use crate::acl::Entry;
use crate::{LockPath, Problem, Reason, Time, Token};

/// A slot that holds one ZooKeeper session after another, all with the same timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId(pub u64);

/// Names a request, and the watch that it sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClaimId(pub u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Sync,
    /// One transaction.
    Write(Vec<Op>),
    Children {
        path: String,
        watch: bool,
    },
    Data {
        path: String,
        watch: bool,
    },
    /// The only request that sets its watch on a missing node too.
    Stat {
        path: String,
        watch: bool,
    },
    Ephemerals,
    /// Makes a shared directory if it is missing, and answers with the ACL for its children.
    Prepare(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Op {
    /// Version -1 matches any.
    Check {
        path: String,
        version: i32,
    },
    Create {
        path: String,
        data: Vec<u8>,
        kind: Kind,
        acl: Vec<Entry>,
    },
    SetData {
        path: String,
        data: Vec<u8>,
    },
    Delete(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Persistent,
    Container,
    Ephemeral,
    EphemeralSequential,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    pub czxid: i64,
    pub ctime_ms: i64,
    pub version: i32,
}

/// A definite answer. A request whose outcome is unknown gets none: its connection is reported lost instead.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Synced,
    /// With the last node that the transaction made.
    Written(Option<(String, Stat)>),
    Names(Vec<String>),
    Data(Vec<u8>, Stat),
    Stat(Option<Stat>),
    Acl(Vec<Entry>),
    /// With the index of the operation that failed, for a write.
    Failed(usize, Fault),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    NoNode,
    NodeExists,
    NotEmpty,
    BadVersion,
    NoAuth,
    Other(String),
}

impl Fault {
    pub fn on(&self, path: &str) -> Problem {
        let what = match self {
            Fault::NoAuth => return crate::acl::denied(path),
            Fault::NoNode => "a node is missing; define the lock again",
            Fault::Other(what) => what,
            Fault::NodeExists | Fault::NotEmpty | Fault::BadVersion => "something else changed it",
        };
        Reason::ZooKeeperError.because(format!("ZooKeeper refused a request on {path}: {what}"))
    }
}

/// Replies come in the order of their requests. A watch that ZooKeeper fired before a reply is fed, at the latest,
/// before the `advance` that follows that reply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// `asked_at` is no later than the handshake was sent.
    Connected {
        asked_at: Time,
        granted: Duration,
        resumed: bool,
    },
    /// All requests and watches are void. The problem is known once every server has been tried.
    Disconnected(Option<Problem>),
    /// The server said so. A new session follows.
    Expired,
    Reply(RequestId, Reply),
    Fired {
        id: RequestId,
        deleted: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Connect, and keep reconnecting, until `Close`.
    Open(SessionId, Duration),
    Close(SessionId),
    /// Leave the session to expire, which outlasts its promises as closing would not, and report it `Expired` now.
    Abandon(SessionId),
    Send(SessionId, RequestId, Request),
    Unwatch(SessionId, RequestId),
    /// The claim's view has changed, or the claim is gone.
    Changed(ClaimId),
    Report(Report),
}

/// For logs and metrics.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Report {
    Granted { lock: LockPath, token: Token, waited: Duration },
    Ended { lock: LockPath, token: Token, reason: Reason },
    SessionLost,
}
