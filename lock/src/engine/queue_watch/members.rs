//! This session's claims in one queue, and what each has been told.

use std::collections::{BTreeMap, BTreeSet};

use super::known_nodes::NodeKey;
use super::lock_delays::ServerClock;
use crate::engine::protocol::{ClaimId, RequestId};
use crate::mark::Mark;
use crate::{Problem, Time};

/// What the queue has to say about one of our nodes.
///
/// ```text
///  Unknown ──► Blocked ──► Delayed ──► Clear     each step can be skipped
/// ```
///
/// `Gone` can follow any of them, and `Refused` any but `Clear`. A lost connection leads back to `Unknown` from all but
/// `Clear`, and the claim's own `recheck` from that too.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Verdict {
    #[default]
    Unknown,
    /// At least as many nodes block it as the lock has permits.
    Blocked,
    /// Abandoned marks block it, the first of them until this time.
    Delayed(Time),
    /// Nothing in the queue stands between it and a grant.
    Clear,
    /// The node itself is not there.
    Gone,
    /// It cannot wait here.
    Refused(Problem),
}

/// A verdict, and how far the node is from its turn.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Turn {
    pub verdict: Verdict,
    /// One departure may be enough for the grant, so the lease should be proved now.
    pub is_next: bool,
    /// At some time one departure would not have been enough.
    pub had_several_ahead: bool,
}

/// What the queue needs to know of one of our nodes.
pub struct NodeInfo {
    pub key: NodeKey,
    /// The write that made it. Only a listing with a higher id can show it.
    pub made_by: RequestId,
    /// That write also made the queue's directory, so nobody is ahead.
    pub made_directory: bool,
    pub mark: Mark,
    pub clock: ServerClock,
}

pub struct Member {
    pub node: NodeInfo,
    pub turn: Turn,
    /// A listing has shown its node, so every node ahead of it is known.
    pub listed: bool,
    /// Its node is being deleted, or is gone already.
    pub leaving: bool,
    /// How many nodes blocked it when it was found to be `Delayed`.
    pub blockers_when_delayed: usize,
}

/// One of our waiting claims, and how many known nodes block it.
pub struct Waiter {
    pub claim: ClaimId,
    pub node: NodeKey,
    pub blockers: usize,
    /// The most that can block it, unknown ones included, if sequence numbers tell.
    pub most_blockers: Option<usize>,
}

#[derive(Default)]
pub struct Members {
    all: BTreeMap<ClaimId, Member>,
    /// Those that wait for a verdict or for a better one, in the order of the queue.
    waiting: BTreeMap<NodeKey, ClaimId>,
    /// Those of `waiting` whose verdict is `Unknown`.
    undecided: BTreeMap<NodeKey, ClaimId>,
    /// Those whose turn has changed since they were last told.
    changed: BTreeSet<ClaimId>,
}

impl Members {
    pub fn get(&self, claim: ClaimId) -> Option<&Member> {
        self.all.get(&claim)
    }

    pub fn get_mut(&mut self, claim: ClaimId) -> Option<&mut Member> {
        self.all.get_mut(&claim)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Member> {
        self.all.values_mut()
    }

    pub fn add(&mut self, claim: ClaimId, node: NodeInfo, listed: bool) {
        self.all
            .insert(claim, Member { node, turn: Turn::default(), listed, leaving: false, blockers_when_delayed: 0 });
        self.decide(claim, Verdict::Unknown);
    }

    pub fn remove(&mut self, claim: ClaimId) -> Option<Member> {
        self.stop_waiting(claim);
        self.changed.remove(&claim);
        self.all.remove(&claim)
    }

    /// From the front.
    pub fn waiting(&self) -> impl DoubleEndedIterator<Item = (&NodeKey, ClaimId)> {
        self.waiting.iter().map(|(node, claim)| (node, *claim))
    }

    pub fn is_waiting(&self, node: &NodeKey) -> bool {
        self.waiting.contains_key(node)
    }

    /// The claims with no verdict yet, from this node back.
    pub fn undecided_from(&self, node: &NodeKey) -> Vec<ClaimId> {
        self.undecided.range(node..).map(|(_, claim)| *claim).collect()
    }

    pub fn stop_waiting(&mut self, claim: ClaimId) {
        if let Some(member) = self.all.get(&claim) {
            self.waiting.remove(&member.node.key);
            self.undecided.remove(&member.node.key);
        }
    }

    pub fn decide(&mut self, claim: ClaimId, verdict: Verdict) {
        self.stop_waiting(claim);
        let Some(member) = self.all.get(&claim) else { return };
        if matches!(verdict, Verdict::Unknown | Verdict::Blocked | Verdict::Delayed(_)) {
            self.waiting.insert(member.node.key.clone(), claim);
        }
        if verdict == Verdict::Unknown {
            self.undecided.insert(member.node.key.clone(), claim);
        }
        self.change_turn(claim, |turn| turn.verdict = verdict);
    }

    /// Gives every waiting claim the same verdict.
    pub fn decide_all(&mut self, verdict: &Verdict) {
        for claim in self.waiting.values().copied().collect::<Vec<_>>() {
            self.decide(claim, verdict.clone());
        }
    }

    pub fn change_turn(&mut self, claim: ClaimId, change: impl FnOnce(&mut Turn)) {
        let Some(member) = self.all.get_mut(&claim) else { return };
        let before = member.turn.clone();
        change(&mut member.turn);
        if member.turn != before {
            self.changed.insert(claim);
        }
    }

    pub fn take_changes(&mut self) -> Vec<(ClaimId, Turn)> {
        std::mem::take(&mut self.changed).into_iter().map(|claim| (claim, self.all[&claim].turn.clone())).collect()
    }
}
