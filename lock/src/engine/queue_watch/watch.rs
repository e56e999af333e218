//! What is known of one queue, and the calls that claims make on it.

use std::collections::BTreeSet;
use std::time::Duration;

use super::known_nodes::{KnownNodes, NodeKey, Tracking};
use super::lock_delays::LockDelays;
use super::members::{Members, NodeInfo, Turn, Verdict};
use super::reads::Reads;
use super::takeovers::Takeovers;
use crate::acl::Entry;
use crate::engine::connection::{Connection, Delivery, QueueKey, ReplyTo};
use crate::engine::protocol::{ClaimId, Request, RequestId};
use crate::queue::Queue;
use crate::{Definition, LockPath, Mode, Problem, Reason, Time};

/// What a node's name takes in a listing.
const LISTED_NAME_BYTES: usize = 60;

/// A listing of up to this many names costs less than the round trip that it may save.
pub const SHORT_LISTING: usize = 16;

/// A blocker that has gone, leaving others that may or may not still be there.
pub struct Departure {
    pub node: NodeKey,
    /// It was gone before we watched it, so what we know of the rest is likely to be old too.
    pub unnoticed: bool,
}

pub struct QueueWatch {
    pub(super) reply_to: ReplyTo,

    // The lock's rules.
    pub(super) queue: Queue,
    pub(super) exclusive: bool,
    pub(super) lock_delay: Duration,
    pub(super) marks_dir: String,
    pub(super) marks_acl: Vec<Entry>,

    // Our claims.
    /// Those that have a node here or are making one.
    attached: BTreeSet<ClaimId>,
    pub(super) members: Members,
    /// The front is coming near, and the session has yet to be told.
    pub(super) turn_is_near: bool,

    // What is known of the queue.
    pub(super) nodes: KnownNodes,
    /// The last listing that was answered, and the highest rank of ours in it.
    pub(super) last_listing: Option<(RequestId, i64)>,
    /// A writer has left since then, and may have put a read node in its place.
    pub(super) may_lack_a_downgrade: bool,
    pub(super) departure: Option<Departure>,
    pub(super) takeovers: Takeovers,
    /// When it must advance, if nothing else happens.
    pub(super) wake: Option<Time>,

    // What is on its way.
    pub(super) reads: Reads,
    /// Replies wait here until the claims have advanced, so that a listing finds the nodes that were made before it.
    pub inbox: Vec<Delivery>,
}

impl QueueWatch {
    pub fn new(key: QueueKey, queue: Queue, lock: &LockPath, definition: &Definition) -> QueueWatch {
        QueueWatch {
            reply_to: ReplyTo::Queue(key),
            queue,
            exclusive: definition.mode == Mode::Exclusive,
            lock_delay: Duration::ZERO,
            marks_dir: lock.marks(),
            marks_acl: definition.acl.clone(),
            attached: BTreeSet::new(),
            members: Members::default(),
            nodes: KnownNodes::default(),
            inbox: Vec::new(),
            reads: Reads::default(),
            last_listing: None,
            may_lack_a_downgrade: false,
            departure: None,
            takeovers: Takeovers::new(lock),
            wake: None,
            turn_is_near: false,
        }
    }

    /// Takes up a definition's changeable rules. Each claim that has a verdict under the old ones asks for a `recheck`.
    pub fn set_rules(&mut self, definition: &Definition) {
        self.queue.permits = definition.permits as usize;
        self.lock_delay = definition.lock_delay;
        self.marks_acl.clone_from(&definition.acl);
    }

    pub fn attach(&mut self, claim: ClaimId) {
        self.attached.insert(claim);
    }

    /// Lists behind a create that has just been sent, so that both share one round trip. There is no need if another
    /// of our claims waits already, since the new node will be behind it. A long listing is put off if sequence
    /// numbers may well do in its place.
    pub fn list_behind_create(&mut self, connection: &mut Connection) {
        let worth_counting = self.can_count_by_sequence() && self.nodes.len() > SHORT_LISTING;
        if self.members.waiting().next().is_none() && !worth_counting {
            self.list(connection);
        }
    }

    /// The claim's node has been made, and waits for its turn.
    pub fn add_node(&mut self, claim: ClaimId, node: NodeInfo, connection: &mut Connection) {
        let listed_since = self.last_listing.is_some_and(|(id, _)| id > node.made_by);
        let saturated = node.key.position.saturated();
        let listed = node.made_directory || (listed_since && !saturated && self.nodes.contains(&node.key));
        self.nodes.insert(node.key.clone(), Tracking::Own(claim), connection);
        self.members.add(claim, node, listed);
        if listed {
            self.refuse_those_past_the_limit();
        }
        if saturated && self.queue.shared {
            let problem = Reason::SequenceExhausted.because(format!(
                "the sequence counter of {} has run out, so other libraries can no longer order its nodes: stop its \
                 contenders and delete it",
                self.queue.dir
            ));
            self.members.decide(claim, Verdict::Refused(problem));
        }
    }

    /// A downgrade has put another node in the place of the claim's.
    pub fn replace_node(&mut self, claim: ClaimId, key: NodeKey, made_by: RequestId, connection: &mut Connection) {
        self.members.stop_waiting(claim);
        let Some(member) = self.members.get_mut(claim) else { return };
        self.nodes.remove(&member.node.key, connection);
        self.nodes.insert(key.clone(), Tracking::Own(claim), connection);
        member.node.key = key;
        member.node.made_by = made_by;
    }

    /// Has the claim's verdict worked out afresh.
    pub fn recheck(&mut self, claim: ClaimId) {
        self.members.decide(claim, Verdict::Unknown);
    }

    /// The claim is on its way out, though its node is still there.
    pub fn start_leaving(&mut self, claim: ClaimId) {
        self.members.stop_waiting(claim);
        if let Some(member) = self.members.get_mut(claim) {
            member.leaving = true;
        }
    }

    /// Turns away every claim that waits here.
    pub fn refuse_all(&mut self, problem: Problem) {
        self.members.decide_all(&Verdict::Refused(problem));
    }

    /// ZooKeeper has said that the claim's node is gone.
    pub fn remove_node(&mut self, claim: ClaimId, connection: &mut Connection) {
        if let Some(member) = self.members.remove(claim) {
            self.nodes.remove(&member.node.key, connection);
        }
    }

    /// The claim has nothing more to do with this queue. A node that it still has counts as anyone else's.
    pub fn detach(&mut self, claim: ClaimId, connection: &mut Connection) {
        self.attached.remove(&claim);
        if let Some(member) = self.members.remove(claim) {
            self.nodes.insert(member.node.key, Tracking::Unwatched, connection);
        }
    }

    pub(super) fn is_unused(&self) -> bool {
        self.attached.is_empty()
    }

    pub(super) fn cancel_requests(&mut self, connection: &mut Connection) {
        self.nodes.unwatch_all_but(None, connection);
        self.nodes.cancel_ranking(connection);
        self.takeovers.keep_only(|_| false, connection);
        self.unwatch_signal(connection);
        let Reads { listing, hint, marks, .. } = &self.reads;
        for id in
            [*listing, hint.as_ref().map(|(id, _)| *id), marks.as_ref().map(|marks| marks.id)].into_iter().flatten()
        {
            connection.cancel(id);
        }
    }

    /// A node that was `Clear` stays so, since none can come ahead of it that would block it.
    pub(super) fn disconnected(&mut self) {
        self.inbox.clear();
        self.nodes.disconnected();
        self.takeovers.disconnected();
        self.reads = Reads::default();
        self.last_listing = None;
        self.departure = None;
        self.members.iter_mut().for_each(|member| member.listed = false);
        self.members.decide_all(&Verdict::Unknown);
    }

    /// Returns the claims whose turn has changed.
    pub(super) fn advance(
        &mut self,
        lock_delays: &mut LockDelays,
        connection: &mut Connection,
    ) -> Vec<(ClaimId, Turn)> {
        let listing_before = self.last_listing;
        for delivery in std::mem::take(&mut self.inbox) {
            let Some(delivery) = self.takeovers.handle(delivery, connection) else { continue };
            match delivery {
                Delivery::Reply(id, reply) => self.handle_reply(id, reply, lock_delays, connection),
                Delivery::Fired { id, deleted } => self.handle_fired(id, deleted, connection),
                Delivery::Created(id) => self.handle_signal(id, connection),
            }
        }
        self.wake = None;
        if connection.up {
            self.decide_turns(self.last_listing != listing_before, connection);
            self.wake = self.takeovers.advance(&self.queue, &self.reply_to, connection);
        }
        self.members.take_changes()
    }

    /// Asks for a listing, unless one is on its way.
    pub(super) fn list(&mut self, connection: &mut Connection) {
        if self.reads.listing.is_none() {
            let request = Request::Children { path: self.queue.dir.clone(), watch: false };
            let reply_bytes = self.nodes.len() * LISTED_NAME_BYTES;
            self.reads.listing = Some(connection.send_expecting(self.reply_to.clone(), request, reply_bytes));
        }
    }
}
