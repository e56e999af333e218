//! The waiter's side of a [takeover](crate::takeover): following its blockers' renewal nodes, and deleting a silent one.
//!
//! ```text
//!                          ┌─ no such node ─► Absent ─► Awaiting ── it is made ──┐
//!  ┌─► Unread ─► Reading ──┤                                                     │
//!  │                       └─ its data ───────────────► Watching ── it changes ──┤
//!  └─────────────────────────────────────────────────────────────────────────────┘
//! ```
//!
//! A delete is sent only from `Watching`, and leads to `Unread` if it fails. No verdict rests on any of this: the deleted
//! blocker leaves the queue as any other does.

use std::collections::BTreeMap;
use std::time::Duration;

use super::known_nodes::{KnownNodes, NodeKey, Tracking};
use super::members::Waiter;
use crate::engine::connection::{Connection, Delivery, ReplyTo};
use crate::engine::protocol::{Action, Fault, Op, Reply, Report, Request, RequestId};
use crate::node::NodeId;
use crate::queue::Queue;
use crate::takeover::Renewal;
use crate::{LockPath, Time};

/// The pause after a refusal.
const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Unread,
    Reading(RequestId),
    Absent,
    Awaiting(RequestId),
    Watching(RequestId),
}

/// The renewal that was read last.
struct Sighting {
    version: i32,
    data: Vec<u8>,
    takeover_at: Time,
}

struct Blocker {
    renewal_node: String,
    step: Step,
    sighting: Option<Sighting>,
    delete: Option<RequestId>,
    not_before: Time,
}

pub struct Takeovers {
    lock: LockPath,
    blockers: BTreeMap<NodeKey, Blocker>,
    /// Whom each read, watch and delete is about. A delete is answered after its blocker has been forgotten.
    requests: BTreeMap<RequestId, NodeKey>,
}

impl Takeovers {
    pub fn new(lock: &LockPath) -> Takeovers {
        Takeovers { lock: lock.clone(), blockers: BTreeMap::new(), requests: BTreeMap::new() }
    }

    /// Follows the first of the waiter's `permits` nearest blockers that may have a renewal node. It follows the other such
    /// blockers only if it is next, or that one holds, so that a semaphore's renewals do not wake all its waiters.
    pub fn follow(&mut self, waiter: &Waiter, nodes: &KnownNodes, permits: usize, connection: &mut Connection) {
        let others = nodes.blockers(&waiter.node).take(permits).filter(|(_, how)| !matches!(how, Tracking::Own(_)));
        let mut willing =
            others.filter_map(|(node, _)| Some((node, NodeId::of(&node.name).filter(|id| id.allows_takeover())?)));
        let mut wanted = BTreeMap::from_iter(willing.next());
        let holds = |node: &&NodeKey| self.blockers.get(*node).is_some_and(|blocker| blocker.sighting.is_some());
        if waiter.blockers == permits || wanted.keys().any(holds) {
            wanted.extend(willing);
        }
        self.keep_only(|node| wanted.contains_key(node), connection);
        for (node, id) in wanted {
            self.blockers.entry(node.clone()).or_insert_with(|| Blocker {
                renewal_node: self.lock.renewal(id),
                step: Step::Unread,
                sighting: None,
                delete: None,
                not_before: Time::ZERO,
            });
        }
    }

    pub fn keep_only(&mut self, is_kept: impl Fn(&NodeKey) -> bool, connection: &mut Connection) {
        for (_, mut blocker) in self.blockers.extract_if(.., |node, _| !is_kept(node)) {
            blocker.unwatch(&mut self.requests, connection);
        }
    }

    /// Sends what is due, and returns when more will be.
    pub fn advance(&mut self, queue: &Queue, reply_to: &ReplyTo, connection: &mut Connection) -> Option<Time> {
        let (now, mut wake) = (connection.now, Time::NEVER);
        for (node, blocker) in &mut self.blockers {
            let mut send = |request| {
                let id = connection.send(reply_to.clone(), request);
                self.requests.insert(id, node.clone());
                id
            };
            let path = || blocker.renewal_node.clone();
            match (blocker.step, &blocker.sighting) {
                _ if now < blocker.not_before => wake = wake.min(blocker.not_before),
                (Step::Unread, _) => blocker.step = Step::Reading(send(Request::Data { path: path(), watch: true })),
                (Step::Absent, _) => blocker.step = Step::Awaiting(send(Request::Stat { path: path(), watch: true })),
                (Step::Watching(_), Some(seen)) if now < seen.takeover_at => wake = wake.min(seen.takeover_at),
                (Step::Watching(_), Some(seen)) if blocker.delete.is_none() => {
                    let unchanged = Op::Check { path: path(), version: seen.version };
                    let ops = vec![unchanged, Op::Delete(queue.child(&node.name)), Op::Delete(path())];
                    blocker.delete = Some(send(Request::Write(ops)));
                }
                _ => {}
            }
        }
        (wake < Time::NEVER).then_some(wake)
    }

    /// Takes what is for it, and gives back anything else.
    pub fn handle(&mut self, delivery: Delivery, connection: &mut Connection) -> Option<Delivery> {
        let (Delivery::Reply(id, _) | Delivery::Fired { id, .. } | Delivery::Created(id)) = delivery;
        let Some(node) = self.requests.remove(&id) else { return Some(delivery) };
        if let Delivery::Reply(_, Reply::Written(_)) = delivery {
            let report = Report::TookOver { lock: self.lock.clone(), node: node.name.to_string() };
            connection.actions.push(Action::Report(report));
        }
        let blocker = self.blockers.get_mut(&node)?;
        match delivery {
            _ if blocker.watch() != Some(id) => {
                // The delete is over. If the blocker is still there, the wait begins again.
                blocker.delete = None;
                blocker.sighting = None;
                blocker.unwatch(&mut self.requests, connection);
            }
            Delivery::Reply(_, Reply::Data(data, stat)) => {
                blocker.sight(data, stat.version, connection.now);
                blocker.step = Step::Watching(id);
                self.requests.insert(id, node);
            }
            Delivery::Reply(_, Reply::Stat(None)) => drop(self.requests.insert(id, node)),
            Delivery::Reply(_, Reply::Failed(_, Fault::NoNode)) => {
                blocker.sighting = None;
                blocker.step = Step::Absent;
            }
            Delivery::Reply(_, Reply::Failed(..)) => {
                blocker.not_before = connection.now + RETRY;
                blocker.step = Step::Unread;
            }
            // It was made between the two reads.
            Delivery::Reply(..) => blocker.unwatch(&mut self.requests, connection),
            Delivery::Fired { .. } | Delivery::Created(_) => blocker.step = Step::Unread,
        }
        None
    }

    pub fn disconnected(&mut self) {
        self.requests.clear();
        for blocker in self.blockers.values_mut() {
            (blocker.step, blocker.delete, blocker.not_before) = (Step::Unread, None, Time::ZERO);
        }
    }
}

impl Blocker {
    fn watch(&self) -> Option<RequestId> {
        match self.step {
            Step::Reading(id) | Step::Awaiting(id) | Step::Watching(id) => Some(id),
            Step::Unread | Step::Absent => None,
        }
    }

    fn unwatch(&mut self, requests: &mut BTreeMap<RequestId, NodeKey>, connection: &mut Connection) {
        if let Some(id) = self.watch() {
            requests.remove(&id);
            connection.cancel(id);
        }
        self.step = Step::Unread;
    }

    /// The wait goes on over a lost connection, so that an election does not prolong it. But it starts again after an
    /// outage that has outlasted it, in which the servers may have lost later renewals and come back with this one.
    fn sight(&mut self, data: Vec<u8>, version: i32, now: Time) {
        let goes_on = |seen: &Sighting| seen.version == version && seen.data == data && now < seen.takeover_at;
        if !self.sighting.as_ref().is_some_and(goes_on) {
            let takeover_at = Renewal::decode(&data).map(|renewal| renewal.allows_takeover_at(now));
            self.sighting = takeover_at.map(|takeover_at| Sighting { version, data, takeover_at });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::protocol::{ClaimId, SessionId, Stat};
    use crate::{Access, Definition};

    /// A waiter behind one holder that allows a takeover, with the test as ZooKeeper.
    struct Scene {
        takeovers: Takeovers,
        queue: Queue,
        connection: Connection,
    }

    impl Scene {
        fn new() -> Scene {
            let lock = LockPath::new("team", "lock").unwrap();
            let queue = Queue::of(&lock, &Definition::default(), None);
            let node = |sequence: u32| {
                let prefix = queue.family.prefix(NodeId::new(1, sequence.into(), true), Access::Write);
                let name = format!("{prefix}{sequence:010}");
                NodeKey { position: queue.family.parse(&name).unwrap(), name: name.into() }
            };
            let mut connection = Connection::new(SessionId(1), Time::ZERO);
            connection.up = true;
            let mut nodes = KnownNodes::default();
            nodes.insert(node(1), Tracking::Unwatched, &mut connection);
            let waiter = Waiter { claim: ClaimId(1), node: node(2), blockers: 1, most_blockers: None };
            let mut takeovers = Takeovers::new(&lock);
            takeovers.follow(&waiter, &nodes, 1, &mut connection);
            Scene { takeovers, queue, connection }
        }

        /// What is sent at this time, and when the next thing is due.
        fn advance(&mut self, now: Time) -> (Option<(RequestId, Request)>, Option<Time>) {
            self.connection.now = now;
            let wake = self.takeovers.advance(&self.queue, &ReplyTo::Nobody, &mut self.connection);
            let sent = std::mem::take(&mut self.connection.actions).into_iter().find_map(|action| match action {
                Action::Send(_, id, request) => Some((id, request)),
                _ => None,
            });
            (sent, wake)
        }

        fn answer_the_read(&mut self, now: Time, reply: Reply) {
            let (Some((id, Request::Data { .. })), _) = self.advance(now) else { panic!("no read was sent") };
            self.answer(id, reply);
        }

        fn answer(&mut self, id: RequestId, reply: Reply) {
            self.connection.handle_reply(id, &reply);
            assert!(self.takeovers.handle(Delivery::Reply(id, reply), &mut self.connection).is_none());
        }

        /// Reads the same renewal each time, and returns when its wait ends if it begins now.
        fn read_the_renewal(&mut self, now: Time) -> Time {
            let renewal = Renewal::new(Duration::from_secs(5), Time::ZERO);
            self.answer_the_read(now, Reply::Data(renewal.encode(), Stat::default()));
            renewal.allows_takeover_at(now)
        }
    }

    #[test]
    fn a_refused_read_is_sent_again_after_a_pause() {
        let mut scene = Scene::new();
        scene.answer_the_read(Time::ZERO, Reply::Failed(0, Fault::NoAuth));
        assert_eq!(scene.advance(Time::ZERO), (None, Some(Time::ZERO + RETRY)));
        assert!(matches!(scene.advance(Time::ZERO + RETRY), (Some((_, Request::Data { .. })), None)));
    }

    #[test]
    fn one_delete_is_sent_when_the_wait_ends() {
        let mut scene = Scene::new();
        let due = scene.read_the_renewal(Time::ZERO);
        assert_eq!(scene.advance(Time::from_millis(due.as_millis() - 1)), (None, Some(due)));
        assert!(matches!(scene.advance(due), (Some((_, Request::Write(_))), None)));
        assert_eq!(scene.advance(due + RETRY), (None, None));
    }

    #[test]
    fn a_refused_delete_is_sent_again_after_another_wait() {
        let mut scene = Scene::new();
        let due = scene.read_the_renewal(Time::ZERO);
        let (Some((delete, _)), _) = scene.advance(due) else { panic!("no delete was sent") };
        scene.answer(delete, Reply::Failed(1, Fault::NoAuth));
        let due_again = scene.read_the_renewal(due);
        assert_eq!(scene.advance(due), (None, Some(due_again)));
        assert!(matches!(scene.advance(due_again), (Some((_, Request::Write(_))), None)));
    }

    #[test]
    fn the_wait_goes_on_over_an_outage_that_ends_before_it_does() {
        let mut scene = Scene::new();
        let due = scene.read_the_renewal(Time::ZERO);
        let just_before = Time::from_millis(due.as_millis() - 1);
        scene.takeovers.disconnected();
        scene.read_the_renewal(just_before);
        assert_eq!(scene.advance(just_before), (None, Some(due)));
        scene.takeovers.disconnected();
        let due_again = scene.read_the_renewal(due);
        assert_eq!(scene.advance(due), (None, Some(due_again)));
    }
}
