//! For a lock with a delay: whether abandoned marks block those that no nodes do.

use super::lock_delays::LockDelays;
use super::members::{Verdict, Waiter};
use super::reads::MarksReading;
use super::watch::QueueWatch;
use crate::engine::connection::Connection;
use crate::engine::protocol::{Reply, Request};
use crate::mark::abandoned;
use crate::node::NodeId;

/// We cannot know how many keys are held. This keeps a burst of acquires from having more than a few listings in flight.
const ASSUMED_LISTING_BYTES: usize = 8 << 10;

impl QueueWatch {
    /// Reads the marks for these waiters, unless they are known to be delayed and no blocker has left since.
    pub(super) fn check_marks(&mut self, waiters: Vec<Waiter>, connection: &mut Connection) {
        let is_known_delayed = |waiter: &Waiter| {
            let member = self.members.get(waiter.claim).expect("it waits");
            matches!(member.turn.verdict, Verdict::Delayed(_)) && member.blockers_when_delayed == waiter.blockers
        };
        let (delayed, waiters): (Vec<_>, Vec<_>) = waiters.into_iter().partition(is_known_delayed);
        if let Some(first) = delayed.first() {
            // Any of them may free a permit before the delay does.
            self.watch_blockers(&first.node, usize::MAX, connection);
        }
        let Some(last) = waiters.last() else { return };
        if self.reads.marks.is_some() {
            return;
        }
        let ahead = self.nodes.iter().take_while(|(node, _)| node.position.rank < last.node.position.rank);
        let nodes_ahead = ahead.filter_map(|(node, _)| NodeId::of(&node.name)).collect();
        let request = Request::Children { path: self.marks_dir.clone(), watch: false };
        let id = connection.send_expecting(self.reply_to.clone(), request, ASSUMED_LISTING_BYTES);
        self.reads.marks = Some(MarksReading { id, waiters, nodes_ahead });
    }

    pub(super) fn handle_marks(
        &mut self,
        reading: MarksReading,
        reply: Reply,
        lock_delays: &mut LockDelays,
        connection: &mut Connection,
    ) {
        let mut waiters = reading.waiters;
        waiters.retain(|waiter| self.members.is_waiting(&waiter.node) && waiter.blockers < self.queue.permits);
        let mut names = match reply {
            Reply::Names(names) => names,
            Reply::Failed(_, fault) => {
                for waiter in waiters {
                    self.members.decide(waiter.claim, Verdict::Refused(fault.on(&self.marks_dir)));
                }
                return;
            }
            other => unreachable!("a listing was answered with {other:?}"),
        };
        let Some(any_member) = waiters.first().and_then(|waiter| self.members.get(waiter.claim)) else { return };
        names.retain(|name| any_member.node.mark.has_key_of(name));
        let abandoned = abandoned(&names, &reading.nodes_ahead);

        for waiter in waiters {
            let member = self.members.get_mut(waiter.claim).expect("it waits");
            let mut delay_ends = Vec::new();
            for name in member.node.mark.blockers(&abandoned) {
                let path = format!("{}/{name}", self.marks_dir);
                let end = lock_delays.end_of(path, self.lock_delay, member.node.clock, &self.marks_acl, connection);
                if end > connection.now {
                    delay_ends.push(end);
                }
            }
            member.blockers_when_delayed = waiter.blockers;
            let verdict = match delay_ends.iter().min() {
                Some(first) if waiter.blockers + delay_ends.len() >= self.queue.permits => Verdict::Delayed(*first),
                _ => Verdict::Clear,
            };
            self.members.decide(waiter.claim, verdict);
        }
        lock_delays.delete_expired(connection);
    }
}
