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

/// Names a contender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClaimId(pub u64);

/// What the engine asks of ZooKeeper.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// Has the server catch up with the leader.
    Sync,
    /// A transaction that leaves nothing behind below this node, for the sake of its id.
    Zxid(String),
    /// One transaction.
    Write(Vec<Op>),
    /// A node's children.
    Children {
        /// The node.
        path: String,
        /// Whether to hear of the next change.
        watch: bool,
    },
    /// A node's children, and its stat at the same moment.
    ChildrenAndStat(String),
    /// A node's data.
    Data {
        /// The node.
        path: String,
        /// Whether to hear of the next change.
        watch: bool,
    },
    /// A node's stat. Unlike `Children` and `Data`, it sets its watch on a missing node too.
    Stat {
        /// The node.
        path: String,
        /// Whether to hear of the next change.
        watch: bool,
    },
    /// Sets a persistent watch, which reports each node that is made or deleted at or below this path.
    WatchTree(String),
    /// The paths of the session's own nodes.
    Ephemerals,
    /// Makes a shared directory if it is missing, and answers with the ACL for its children.
    Prepare(String),
}

/// One part of a transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Op {
    /// Fails unless the node is there with this version.
    Check {
        /// The node.
        path: String,
        /// -1 matches any.
        version: i32,
    },
    /// Makes a node.
    Create {
        /// The node, or the start of a sequential one's path.
        path: String,
        /// Its data.
        data: Vec<u8>,
        /// How long it lasts.
        kind: Kind,
        /// Who may touch it.
        acl: Vec<Entry>,
    },
    /// Replaces a node's data, whatever its version.
    SetData {
        /// The node.
        path: String,
        /// Its new data.
        data: Vec<u8>,
    },
    /// Deletes a node, whatever its version.
    Delete(String),
}

/// ZooKeeper's create modes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// It lasts until it is deleted.
    Persistent,
    /// The servers delete it some time after its last child.
    Container,
    /// It goes with its session.
    Ephemeral,
    /// It goes with its session, and the server appends a number to its name.
    EphemeralSequential,
}

/// What the engine needs of a node's metadata.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stat {
    /// The transaction that made it.
    pub czxid: i64,
    /// When, on the servers' clock.
    pub ctime_ms: i64,
    /// How often its data has changed.
    pub version: i32,
    /// How often a child has been made or deleted.
    pub cversion: i32,
    /// The transaction that last did so, or else the one that made the node.
    pub pzxid: i64,
    /// How many children it has.
    pub num_children: i32,
}

/// What a persistent watch reports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TreeChange {
    /// The node.
    pub path: String,
    /// It was made, and not deleted.
    pub created: bool,
    /// The transaction, or -1 before ZooKeeper 3.9.
    pub zxid: i64,
}

/// A definite answer. A request whose outcome is unknown gets none: its connection is reported lost instead.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// To `Sync`.
    Synced,
    /// To `Zxid`.
    Zxid(i64),
    /// With the last node that the transaction made. Old servers give no stat for it, which shows as a czxid of -1.
    Written(Option<(String, Stat)>),
    /// To `Children` and `Ephemerals`.
    Names(Vec<String>),
    /// To `ChildrenAndStat`.
    NamesAndStat(Vec<String>, Stat),
    /// To `WatchTree`.
    Watching,
    /// To `Data`.
    Data(Vec<u8>, Stat),
    /// To `Stat`. None if there is no such node.
    Stat(Option<Stat>),
    /// To `Prepare`.
    Acl(Vec<Entry>),
    /// With the index of the operation that failed, for a write.
    Failed(usize, Fault),
}

impl Reply {
    /// The stat that it carries, if any.
    pub fn stat(&self) -> Option<Stat> {
        match self {
            Reply::Written(Some((_, stat))) | Reply::NamesAndStat(_, stat) | Reply::Data(_, stat) => Some(*stat),
            Reply::Stat(stat) => *stat,
            _ => None,
        }
    }
}

/// Why ZooKeeper refused a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The node, or the parent of a new one, is missing.
    NoNode,
    /// The new node is there already.
    NodeExists,
    /// The node has children.
    NotEmpty,
    /// The node has another version.
    BadVersion,
    /// An ACL forbids it.
    NoAuth,
    /// Anything else, such as a server that is too busy.
    Other(String),
}

impl Fault {
    /// Explains it, for a request on this path.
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

/// What a driver tells the engine about a session.
///
/// Replies come in the order of their requests. A watch that ZooKeeper fired before a reply is handled, at the latest,
/// before the `advance` that follows that reply. Once a request has been answered with `Watching`, the reply to
/// any further one comes after each `TreeChanged` that ZooKeeper sent before it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A handshake has succeeded.
    Connected {
        /// No later than the handshake was sent.
        asked_at: Time,
        /// The session timeout that the server gave.
        granted: Duration,
        /// It is the same session as on the last connection.
        resumed: bool,
    },
    /// All requests and watches are void. The problem is known once every server has been tried.
    Disconnected(Option<Problem>),
    /// The server said so, or the session was abandoned. A new session follows.
    Expired,
    /// The answer to a request.
    Reply(RequestId, Reply),
    /// A watch has fired, and is over.
    Fired {
        /// The request that set it.
        id: RequestId,
        /// The node is gone, and has not merely changed.
        deleted: bool,
    },
    /// The watch that this request set on a missing node has fired, because the node was made. `Fired` would not show
    /// that, since it also comes for a watch that ends with its connection.
    Created(RequestId),
    /// The persistent watch that this request set has reported, and goes on.
    TreeChanged(RequestId, TreeChange),
}

/// What the engine asks of its driver.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Connect, and keep reconnecting, until `Close`.
    Open(SessionId, Duration),
    /// End the session, if it is connected, and stop.
    Close(SessionId),
    /// Stop using the session, and report it `Expired`. Close it if `Engine::lease_has_lapsed`, and otherwise leave it to
    /// expire, which outlasts its promises.
    Abandon(SessionId),
    /// Send a request, if the session is connected.
    Send(SessionId, RequestId, Request),
    /// Remove the watch that this request set.
    Unwatch(SessionId, RequestId),
    /// Read the floor again for `Engine::set_floor`, in case it has been lowered.
    ReadFloor,
    /// The claim's view has changed, its lease has been confirmed, or the claim is gone.
    Changed(ClaimId),
    /// Pass this on.
    Report(Report),
}

/// For logs and metrics.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Report {
    /// A grant has begun.
    Granted {
        /// The lock.
        lock: LockPath,
        /// The grant's token.
        token: Token,
        /// How long ago the claim began to contend.
        waited: Duration,
    },
    /// A grant makes no more promises.
    Ended {
        /// The lock.
        lock: LockPath,
        /// The grant's token.
        token: Token,
        /// Why not.
        reason: Reason,
    },
    /// A waiter has deleted the node of a holder that had stopped renewing.
    TookOver {
        /// The lock.
        lock: LockPath,
        /// That node's name.
        node: String,
    },
    /// A session has expired, or was abandoned.
    SessionLost,
}
