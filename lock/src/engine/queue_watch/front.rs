//! Following the front of an exclusive queue from further back, so that the lease is proved before the turn comes.
//!
//! A release wakes only the next waiter. But a session that needs no lease ends each round with a read, and any read
//! will do. So it reads how far the front has come, which costs nothing more while the queue stands still.

use super::known_nodes::{NodeKey, Tracking};
use super::reads::{FrontQuestion, FrontReading};
use super::watch::QueueWatch;
use crate::engine::connection::{Connection, ReplyTo};
use crate::engine::protocol::{Reply, Request, RequestId};

/// Up to this many blockers are checked one by one, which also finds those that left no hint.
const FEW_BLOCKERS: usize = 16;
/// A turn is near if it comes within this many rounds, at the pace of the last.
const NEAR_ROUNDS: usize = 3;

impl QueueWatch {
    /// Sends a read of the front, if our first waiter has several ahead and no such read is on its way.
    pub(super) fn read_front(&mut self, reply_to: ReplyTo, connection: &mut Connection) -> Option<RequestId> {
        if self.reads.front.is_some() {
            return None;
        }
        let (question, _) = self.question()?;
        Some(self.ask(question, 0, reply_to, connection))
    }

    /// What to read next, and how many known nodes block our first waiter.
    fn question(&self) -> Option<(FrontQuestion, usize)> {
        let (_, first_blocked) = self.count_blockers();
        let waiter = first_blocked.filter(|waiter| waiter.blockers > 1 && self.has_hints_for(waiter))?;
        if waiter.blockers > FEW_BLOCKERS {
            return Some((FrontQuestion::Hint, waiter.blockers));
        }
        match self.nodes.iter().next()? {
            (furthest, Tracking::Unwatched) => Some((FrontQuestion::Blocker(furthest.clone()), waiter.blockers)),
            _ => None,
        }
    }

    fn ask(
        &mut self,
        question: FrontQuestion,
        departures: usize,
        reply_to: ReplyTo,
        connection: &mut Connection,
    ) -> RequestId {
        let request = match &question {
            FrontQuestion::Blocker(node) => Request::Stat { path: self.queue.child(&node.name), watch: false },
            FrontQuestion::Hint => Request::Data { path: self.queue.dir.clone(), watch: false },
        };
        let id = connection.send(reply_to, request);
        self.reads.front = Some(FrontReading { id, question, departures });
        id
    }

    /// Forgets the nodes that have left. A waiter that is left with one blocker is then found to be next.
    pub(super) fn handle_front(&mut self, reading: FrontReading, reply: Reply, connection: &mut Connection) {
        let known_before = self.nodes.len();
        match (reading.question, reply) {
            (FrontQuestion::Blocker(node), Reply::Stat(None)) => self.nodes.remove(&node, connection),
            (FrontQuestion::Hint, Reply::Data(hint, _)) => {
                // A holder from behind our waiter means that the waiter's own node has been deleted. The watch on that
                // node will say so, but this read may have overtaken it, and must not clear the way meanwhile.
                if let Some(holder) = self.known_node_named(&hint)
                    && self.members.waiting().next().is_some_and(|(waiter, _)| holder < *waiter)
                {
                    self.nodes.remove_ahead_of(&holder, connection);
                }
            }
            _ => {}
        }
        if self.nodes.len() == known_before {
            return;
        }
        let departures = reading.departures + known_before - self.nodes.len();
        let Some((question, blockers)) = self.question() else { return };
        self.turn_is_near |= blockers <= departures * NEAR_ROUNDS;
        if let FrontQuestion::Blocker(_) = question {
            self.ask(question, departures, self.reply_to.clone(), connection);
        }
    }

    fn known_node_named(&self, name: &[u8]) -> Option<NodeKey> {
        let name = str::from_utf8(name).ok()?;
        let node = NodeKey { position: self.queue.family.parse(name)?, name: name.into() };
        if self.nodes.contains(&node) { Some(node) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::super::lock_delays::{LockDelays, ServerClock};
    use super::super::members::{NodeInfo, Verdict};
    use super::*;
    use crate::engine::connection::{Delivery, QueueKey};
    use crate::engine::protocol::{ClaimId, SessionId, Stat};
    use crate::mark::Mark;
    use crate::node::NodeId;
    use crate::queue::Queue;
    use crate::{Access, Definition, LockPath, Time};

    const OURS: ClaimId = ClaimId(1);
    const AHEAD: u64 = 20;

    /// Our waiter has listed a queue with `AHEAD` nodes ahead of it and two behind. It then reads a hint that names the
    /// node in this place. Returns its verdict, and how many nodes it still knows of.
    fn after_a_hint_that_names(place: u64) -> (Verdict, usize) {
        let (lock, definition) = (LockPath::new("team", "job").unwrap(), Definition::default());
        let queue = Queue::of(&lock, &definition, None);
        let id = |serial| NodeId { lock: 1, serial };
        let name = |place| format!("{}{place:010}", queue.family.prefix(id(place), Access::Write));
        let mut watch = QueueWatch::new(QueueKey::new(&queue.dir, &lock, 1), queue.clone(), &lock, &definition);
        let mut connection = Connection::new(SessionId(0), Time::ZERO);
        connection.up = true;
        let answer = |watch: &mut QueueWatch, connection: &mut Connection, request, reply| {
            watch.inbox.push(Delivery::Reply(request, reply));
            watch.advance(&mut LockDelays::default(), connection);
        };

        let node = NodeInfo {
            key: NodeKey { position: queue.family.parse(&name(AHEAD)).unwrap(), name: name(AHEAD).into() },
            made_by: RequestId(0),
            made_directory: false,
            mark: Mark::new(None, 1, Access::Write, id(AHEAD)),
            clock: ServerClock { ms: 0, after: Time::ZERO, before: Time::ZERO },
        };
        watch.list_behind_create(&mut connection);
        watch.add_node(OURS, node, &mut connection);
        let listing = watch.reads.listing.unwrap();
        answer(&mut watch, &mut connection, listing, Reply::Names((0..=AHEAD + 2).map(name).collect()));

        let read = watch.read_front(ReplyTo::Nobody, &mut connection).unwrap();
        let stat = Stat { czxid: 1, version: 1, ..Stat::default() };
        answer(&mut watch, &mut connection, read, Reply::Data(name(place).into_bytes(), stat));
        (watch.members.get(OURS).unwrap().turn.verdict.clone(), watch.nodes.len())
    }

    #[test]
    fn a_hint_from_ahead_shows_who_has_left() {
        assert_eq!(after_a_hint_that_names(AHEAD - 1), (Verdict::Blocked, 4));
    }

    #[test]
    fn a_hint_from_behind_does_not_clear_a_waiter_whose_node_was_deleted() {
        assert_eq!(after_a_hint_that_names(AHEAD + 1).0, Verdict::Blocked);
    }
}
