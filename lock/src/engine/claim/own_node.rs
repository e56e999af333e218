//! A node that a claim has: following its turn, watching it, marking it and downgrading it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::context::Context;
use super::leave::{Leave, Sharing};
use crate::acl::Entry;
use crate::engine::connection::{Connection, QueueKey, ReplyTo};
use crate::engine::protocol::{ClaimId, Fault, Kind, Op, Reply, Request, RequestId};
use crate::engine::queue_watch::{NodeKey, Turn, Verdict, release_signal, uses_hints};
use crate::engine::view::ClaimSpec;
use crate::mark::Mark;
use crate::node::{NodeData, NodeId, Position, is_revoked};
use crate::queue::Queue;
use crate::{Access, Definition, Problem, Reason, Time, Token};

/// A hold shorter than this is over before it would have paid for a watch on its own node.
const UNWATCHED: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_secs(1);
/// Past this sequence number the last to leave deletes the directory, which restarts its counter.
const WORN: i64 = 1 << 30;

/// What was fixed before the node was made.
pub struct Origin {
    pub claim: ClaimId,
    pub id: NodeId,
    pub data: Arc<NodeData>,
    pub acl: Vec<Entry>,
    /// The czxid of the definition that it was made under.
    pub incarnation: i64,
    pub exclusive: bool,
    /// It waits for the mutex of Curator's semaphore, and not yet for a permit.
    pub for_mutex: bool,
    pub queue: Queue,
    pub queue_key: QueueKey,
}

/// The mutex of Curator's semaphore, which a claim holds while it waits for a permit.
pub struct HeldMutex {
    pub path: String,
    pub token: Token,
    pub queue: QueueKey,
}

/// The parts of a definition that can change under a node.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Rules {
    permits: u32,
    lock_delay: Duration,
}

/// ```text
///  NotSent ── it has its turn, under a lock delay ──► Sent ── the mark is there ──► Made
/// ```
#[derive(Clone, Copy, PartialEq, Eq)]
enum MarkState {
    NotSent,
    /// The create was sent, and may or may not have taken effect.
    Sent,
    Made,
}

#[derive(Clone, Copy)]
enum Write {
    Mark,
    Downgrade,
}

/// How a node's time in the queue ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// It was never granted.
    Withdrawn,
    /// It was granted, and every promise is over or handed back.
    Released,
    /// It was granted, and lost its lease or its node. Its mark stays, to delay the next holder.
    Lost,
}

pub struct OwnNode {
    pub origin: Origin,
    key: NodeKey,
    pub token: Token,
    pub made_at: Time,
    pub mutex: Option<HeldMutex>,
    pub turn: Turn,
    pub gone: bool,
    pub revoked: bool,
    /// Why its mark could not be made.
    pub failure: Option<Problem>,
    /// Since when only the lack of a lease has kept it from being granted.
    pub unproven_since: Option<Time>,
    rules: Option<Rules>,
    /// It has been blocked, so others are likely to be about.
    waited: bool,
    watch: Option<RequestId>,
    /// Something may have happened to the node that `watch` has not told yet.
    in_doubt: bool,
    mark: Mark,
    mark_state: MarkState,
    write: Option<(RequestId, Write)>,
    /// The read node of a downgrade whose outcome is not known yet, and the write that was to make it.
    read_node: Option<(NodeKey, RequestId)>,
    not_before: Time,
}

pub fn node_deleted() -> Problem {
    Reason::NodeDeleted.because("something deleted this contender's node")
}

impl OwnNode {
    pub fn new(origin: Origin, key: NodeKey, token: Token, mark: Mark, mutex: Option<HeldMutex>, now: Time) -> OwnNode {
        OwnNode {
            origin,
            key,
            token,
            made_at: now,
            mutex,
            turn: Turn::default(),
            gone: false,
            revoked: false,
            failure: None,
            unproven_since: None,
            rules: None,
            waited: false,
            watch: None,
            in_doubt: false,
            mark,
            mark_state: MarkState::NotSent,
            write: None,
            read_node: None,
            not_before: Time::ZERO,
        }
    }

    pub fn path(&self) -> String {
        self.origin.queue.child(&self.key.name)
    }

    pub fn sequence(&self) -> i64 {
        self.key.position.rank
    }

    pub fn access(&self) -> Access {
        self.key.position.access
    }

    /// Nothing in ZooKeeper stands between this node and a grant.
    pub fn has_its_turn(&self) -> bool {
        self.turn.verdict == Verdict::Clear && !self.in_doubt && !self.lacks_mark()
    }

    /// A write is under way that decides what there is to delete.
    pub fn is_changing(&self) -> bool {
        self.write.is_some() || self.read_node.is_some()
    }

    fn has_lock_delay(&self) -> bool {
        self.rules.is_some_and(|rules| !rules.lock_delay.is_zero())
    }

    fn lacks_mark(&self) -> bool {
        self.has_lock_delay() && self.mark_state != MarkState::Made
    }

    /// Takes up a definition's changeable rules. A holder is checked again only if there are now fewer permits.
    pub fn follow_rules(&mut self, definition: &Definition, holding: bool, context: &mut Context) {
        let rules = Rules { permits: definition.permits, lock_delay: definition.lock_delay };
        if self.origin.for_mutex || self.rules == Some(rules) {
            return;
        }
        let fewer_permits = self.rules.is_some_and(|before| rules.permits < before.permits);
        self.rules = Some(rules);
        context.queues.change(&self.origin.queue_key, |watch| watch.set_rules(definition));
        if (fewer_permits || !holding) && matches!(self.turn.verdict, Verdict::Clear | Verdict::Delayed(_)) {
            self.recheck(context);
        }
    }

    fn recheck(&mut self, context: &mut Context) {
        self.turn.verdict = Verdict::Unknown;
        context.queues.change(&self.origin.queue_key, |watch| watch.recheck(self.origin.claim));
    }

    pub fn handle_turn(&mut self, turn: Turn, now: Time) {
        match turn.verdict {
            Verdict::Blocked | Verdict::Delayed(_) => {
                self.waited = true;
                // From here on a grant may follow with no listing to show that the node is still there.
                self.watch_now();
            }
            Verdict::Gone => self.gone = true,
            Verdict::Refused(_) => self.not_before = now + RETRY,
            Verdict::Unknown | Verdict::Clear => {}
        }
        self.turn = turn;
    }

    pub fn handle_reply(&mut self, id: RequestId, reply: Reply, spec: &ClaimSpec, context: &mut Context) {
        let retry_at = context.connection.now + RETRY;
        if self.watch == Some(id) {
            match reply {
                Reply::Data(data, _) => {
                    self.revoked |= is_revoked(&data);
                    self.in_doubt = false;
                }
                Reply::Failed(_, Fault::NoNode) => self.gone = true,
                _ => {
                    self.watch = None;
                    self.not_before = retry_at;
                }
            }
        } else if let Some((_, write)) = self.write.take_if(|(sent, _)| *sent == id) {
            match (write, reply) {
                (Write::Mark, Reply::Written(_) | Reply::Failed(1, Fault::NodeExists)) => {
                    self.mark_state = MarkState::Made;
                }
                (Write::Downgrade, Reply::Written(_)) => self.finish_downgrade(context),
                (_, Reply::Failed(0, Fault::NoNode)) => self.gone = true,
                (Write::Mark, Reply::Failed(_, fault)) => {
                    self.failure = Some(fault.on(&spec.lock.marks()));
                    self.not_before = retry_at;
                }
                (Write::Downgrade, Reply::Failed(..)) => {
                    self.read_node = None;
                    self.not_before = retry_at;
                }
                (_, other) => unreachable!("a write was answered with {other:?}"),
            }
        }
    }

    pub fn handle_fired(&mut self, id: RequestId, deleted: bool) {
        if self.watch == Some(id) {
            self.watch = None;
            self.in_doubt = true;
            self.gone |= deleted;
        }
    }

    pub fn disconnected(&mut self) {
        self.watch = None;
        self.in_doubt = true;
        self.write = None;
        self.unproven_since = None;
    }

    /// Squares the node with those that its resumed session has, and takes its own out of them. Returns whether one is
    /// missing that was not known to be.
    pub fn resumed(&mut self, session_nodes: &mut BTreeSet<String>, context: &mut Context) -> bool {
        let was_gone = self.gone;
        match &self.read_node {
            Some((key, _)) if session_nodes.contains(&self.origin.queue.child(&key.name)) => {
                self.finish_downgrade(context);
            }
            _ => self.read_node = None,
        }
        self.gone |= !session_nodes.remove(&self.path());
        if let Some(mutex) = &self.mutex {
            self.gone |= !session_nodes.remove(&mutex.path);
        }
        self.gone && !was_gone
    }

    /// Has the node watched at once, however young it is. Unless the watch has been asked for already, the node is not
    /// granted until the answer shows that it is there.
    pub fn watch_now(&mut self) {
        self.in_doubt |= self.watch.is_none();
    }

    pub fn unwatch(&mut self, connection: &mut Connection) {
        if let Some(id) = self.watch.take() {
            connection.cancel(id);
        }
    }

    /// Sends what is due, and returns when more will be.
    pub fn advance(&mut self, spec: &ClaimSpec, holding: bool, context: &mut Context) -> Option<Time> {
        let now = context.connection.now;
        let mut delay_ends = None;
        match self.turn.verdict {
            Verdict::Delayed(until) if until <= now => self.recheck(context),
            Verdict::Delayed(until) => delay_ends = Some(until),
            // A holder keeps the lock meanwhile, but must still find out whether there is a permit for it.
            Verdict::Refused(_) if self.not_before <= now => self.recheck(context),
            _ => {}
        }
        if self.write.is_none() && self.not_before <= now {
            if (holding || self.turn.verdict == Verdict::Clear) && self.lacks_mark() {
                self.make_mark(spec, context.connection);
            } else if holding && spec.access != self.access() && !self.key.position.saturated() {
                self.start_downgrade(context.connection);
            }
        }
        let watch_at = self.keep_watching(context.connection);
        [Some(self.not_before), delay_ends, watch_at].into_iter().flatten().filter(|at| *at > now).min()
    }

    /// Watches the node if that is due, and otherwise returns when it will be.
    pub fn keep_watching(&mut self, connection: &mut Connection) -> Option<Time> {
        if self.watch.is_some() || self.read_node.is_some() {
            return None;
        }
        let watch_at = if self.in_doubt { self.not_before } else { self.not_before.max(self.made_at + UNWATCHED) };
        if watch_at > connection.now {
            return Some(watch_at);
        }
        // It reads the data too, which is where a revocation is written.
        let reply_bytes = self.origin.data.data.as_ref().map_or(0, |data| data.get().len());
        let request = Request::Data { path: self.path(), watch: true };
        self.watch = Some(connection.send_expecting(ReplyTo::Claim(self.origin.claim), request, reply_bytes));
        None
    }

    fn start_write(&mut self, write: Write, ops: Vec<Op>, connection: &mut Connection) -> RequestId {
        let id = connection.send(ReplyTo::Claim(self.origin.claim), Request::Write(ops));
        self.write = Some((id, write));
        id
    }

    fn mark_path(&self, spec: &ClaimSpec) -> String {
        format!("{}/{}", spec.lock.marks(), self.mark)
    }

    fn make_mark(&mut self, spec: &ClaimSpec, connection: &mut Connection) {
        let acl = self.origin.acl.clone();
        let create = Op::Create { path: self.mark_path(spec), data: Vec::new(), kind: Kind::Persistent, acl };
        self.start_write(Write::Mark, vec![Op::Check { path: self.path(), version: -1 }, create], connection);
        self.mark_state = MarkState::Sent;
    }

    /// Swaps the write node for a read node with the same sequence number, as Curator does.
    fn start_downgrade(&mut self, connection: &mut Connection) {
        let Origin { queue, id, acl, data, .. } = &self.origin;
        let position = Position { access: Access::Read, ..self.key.position };
        let name = format!("{}{:010}", queue.family.prefix(*id, Access::Read), position.rank);
        let data = NodeData { token: Some(self.token), ..NodeData::clone(data) }.encode();
        let create = Op::Create { path: queue.child(&name), data, kind: Kind::Ephemeral, acl: acl.clone() };
        self.unwatch(connection);
        let write = self.start_write(Write::Downgrade, vec![Op::Delete(self.path()), create], connection);
        self.read_node = Some((NodeKey { position, name: name.into() }, write));
    }

    fn finish_downgrade(&mut self, context: &mut Context) {
        let Some((key, made_by)) = self.read_node.take() else { return };
        self.key = key.clone();
        let Origin { claim, queue_key, .. } = &self.origin;
        context.queues.change(queue_key, |watch| watch.replace_node(*claim, key, made_by, context.connection));
    }

    /// What leaving takes.
    pub fn start_leaving(&mut self, spec: &ClaimSpec, ending: Ending, context: &mut Context) -> Leave {
        let Origin { claim, queue, queue_key, exclusive, .. } = &self.origin;
        context.queues.change(queue_key, |watch| watch.start_leaving(*claim));
        let mut nodes = vec![self.path()];
        if let Some(mutex) = self.mutex.take() {
            nodes.push(mutex.path);
        }
        let intact_until = if self.gone { Time::ZERO } else { context.connection.renewals.until(*claim) };
        nodes.extend(context.connection.renewals.end(*claim));
        let mut leave = Leave::new(nodes);
        leave.intact_until = intact_until;
        if self.mark_state != MarkState::NotSent && ending != Ending::Lost {
            leave.extras.push(Op::Delete(self.mark_path(spec)));
        }
        if ending == Ending::Released {
            leave.released = Some(self.token);
            // In a short queue the successor seldom needs the hint or the signal, and a bare delete is quicker.
            if self.turn.had_several_ahead && uses_hints(queue, *exclusive, self.has_lock_delay(), &self.key) {
                leave.extras.push(Op::SetData { path: queue.dir.clone(), data: self.key.name.as_bytes().to_vec() });
                let (path, acl) = (release_signal(queue, &self.key), self.origin.acl.clone());
                let create = Op::Create { path: path.clone(), data: Vec::new(), kind: Kind::Ephemeral, acl };
                leave.signal = vec![create, Op::Delete(path)];
            }
        }
        let keyed = spec.key.is_some();
        // Another holder of the key would keep its directory, and so fail a shared transaction.
        if keyed && *exclusive && !self.waited {
            leave.sharing = Sharing::Allowed;
        }
        let likely_alone = !self.waited && context.connection.now < self.made_at + UNWATCHED;
        if keyed && likely_alone {
            leave.extras.push(Op::Delete(queue.dir.clone()));
        } else if keyed || (!queue.shared && self.key.position.rank >= WORN) {
            // On its own, so that its failure while others wait does not delay them.
            leave.afterwards = Some(Op::Delete(queue.dir.clone()));
        }
        // Otherwise the delete itself ends the watch, which saves a request.
        if self.gone {
            self.unwatch(context.connection);
        }
        leave
    }
}
