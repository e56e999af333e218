//! The reads of a queue that are on their way, and what their replies will be judged by.

use std::collections::HashSet;

use super::known_nodes::NodeKey;
use super::members::Waiter;
use crate::engine::protocol::RequestId;
use crate::node::NodeId;

/// At most one of each kind. The watches on blockers are in `KnownNodes`.
#[derive(Default)]
pub struct Reads {
    pub listing: Option<RequestId>,
    /// The read of the directory's hint, and the node that it should name.
    pub hint: Option<(RequestId, NodeKey)>,
    /// The watch for a release signal, and the node whose release it would be.
    pub signal: Option<(RequestId, NodeKey)>,
    pub front: Option<FrontReading>,
    pub marks: Option<MarksReading>,
}

pub enum FrontQuestion {
    /// Whether this node, the furthest known blocker, is still there.
    Blocker(NodeKey),
    /// Which holder the directory's hint names.
    Hint,
}

/// A read of the front that is on its way. It is never cancelled, since a round may be waiting for it.
pub struct FrontReading {
    pub id: RequestId,
    pub question: FrontQuestion,
    /// How many nodes this round's earlier reads found to have left.
    pub departures: usize,
}

/// A listing of the marks that is on its way, with the queue as it was known before. A node that leaves meanwhile
/// still counts as a blocker, so it does not matter whether its mark is seen.
pub struct MarksReading {
    pub id: RequestId,
    pub waiters: Vec<Waiter>,
    pub nodes_ahead: HashSet<NodeId>,
}
