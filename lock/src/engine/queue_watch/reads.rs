//! The reads of a queue that are on their way, and what their replies will be judged by.

use std::collections::HashSet;

use super::known_nodes::NodeKey;
use super::members::Waiter;
use crate::engine::protocol::RequestId;
use crate::node::NodeId;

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
