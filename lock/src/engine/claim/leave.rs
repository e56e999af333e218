//! Deleting a claim's nodes, however many tries it takes.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::engine::connection::{Connection, ReplyTo};
use crate::engine::leftovers::MOST_REFUSALS;
use crate::engine::protocol::{ClaimId, Fault, Op, Reply, Request, RequestId};
use crate::{Problem, Time, Token};

const RETRY: Duration = Duration::from_secs(1);

/// Whether the deletes go in one transaction with those of other claims.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Sharing {
    #[default]
    Never,
    /// The first try does, if the connection is busy.
    Allowed,
    /// The last try did.
    Tried,
}

#[derive(Default)]
pub struct Leave {
    /// The paths that are not known to be gone yet. The contender's own node comes first, while it is among them.
    nodes: Vec<String>,
    /// Begins the transaction, so that the successor hears it before the delete. It is left out whole if it is refused.
    pub signal: Vec<Op>,
    /// Part of the same transaction, unless they would make it fail.
    pub extras: Vec<Op>,
    /// Sent behind that transaction, whatever comes of it.
    pub afterwards: Option<Op>,
    pub sharing: Sharing,
    /// The grant's token, if this is a release.
    pub released: Option<Token>,
    /// Why ZooKeeper last refused.
    pub failure: Option<Problem>,
    /// Before this time, nothing is known that could have deleted the nodes.
    pub intact_until: Time,
    request: Option<RequestId>,
    not_before: Time,
    refusals: u32,
}

impl Leave {
    pub fn new(nodes: Vec<String>) -> Leave {
        Leave { nodes, ..Leave::default() }
    }

    pub fn is_done(&self) -> bool {
        self.nodes.is_empty()
    }

    /// Sends what is due, and returns when more will be.
    pub fn advance(&mut self, claim: ClaimId, connection: &mut Connection) -> Option<Time> {
        if self.not_before > connection.now {
            return Some(self.not_before);
        }
        if connection.up && self.request.is_none() {
            self.intact_until = Time::ZERO;
            let deletes = self.nodes.iter().cloned().map(Op::Delete);
            let mut ops: Vec<Op> =
                self.signal.iter().cloned().chain(deletes).chain(self.extras.iter().cloned()).collect();
            if self.sharing == Sharing::Allowed && connection.shares_releases() {
                self.sharing = Sharing::Tried;
                ops.extend(self.afterwards.clone());
                self.request = Some(connection.share_release(claim, ops));
                return None;
            }
            self.sharing = Sharing::Never;
            self.request = Some(connection.send(ReplyTo::Claim(claim), Request::Write(ops)));
            if let Some(op) = &self.afterwards {
                connection.send_and_forget(vec![op.clone()]);
            }
        }
        None
    }

    pub fn handle_reply(&mut self, id: RequestId, reply: Reply, connection: &mut Connection) {
        if self.request != Some(id) {
            return;
        }
        self.request = None;
        let Reply::Failed(index, fault) = reply else {
            self.nodes.clear();
            return;
        };
        if self.sharing == Sharing::Tried {
            // The fault may be another claim's, so it says nothing of these nodes. The next try is made alone.
            return;
        }
        let Some(index) = index.checked_sub(self.signal.len()) else {
            self.signal.clear();
            return;
        };
        if index >= self.nodes.len() {
            let extra = self.extras.remove(index - self.nodes.len());
            // Those who keep the directory may be leaving too, and meet the same refusal.
            if fault == Fault::NotEmpty {
                self.afterwards = Some(extra);
            }
        } else if fault == Fault::NoNode {
            self.forget(index);
        } else {
            self.failure = Some(fault.on(&self.nodes[index]));
            self.not_before = connection.now + RETRY;
            self.refusals += 1;
            if self.refusals >= MOST_REFUSALS {
                connection.abandon_session();
            }
        }
    }

    /// The node is gone. If it is the contender's own, it was not released, so nothing may say so, and its mark stays.
    fn forget(&mut self, index: usize) {
        self.nodes.remove(index);
        if index == 0 {
            self.signal.clear();
            self.extras.clear();
        }
    }

    pub fn disconnected(&mut self) {
        self.request = None;
    }

    /// Takes its own out of the nodes that the resumed session has. Returns whether one is unaccountably missing.
    pub fn resumed(&mut self, session_nodes: &mut BTreeSet<String>, now: Time) -> bool {
        let lacks_own_node = self.nodes.first().is_some_and(|path| !session_nodes.contains(path));
        if lacks_own_node {
            self.forget(0);
        }
        self.nodes.retain(|path| session_nodes.remove(path));
        lacks_own_node && now < self.intact_until
    }
}
