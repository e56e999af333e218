//! What ZooKeeper's replies and watches teach us about a queue.

use super::known_nodes::{NodeKey, Tracking};
use super::lock_delays::LockDelays;
use super::members::Verdict;
use super::watch::{Departure, QueueWatch};
use crate::Access;
use crate::engine::connection::Connection;
use crate::engine::protocol::{Fault, Reply, RequestId};
use crate::node::Family;
use crate::queue::blocks;

impl QueueWatch {
    pub(super) fn handle_reply(
        &mut self,
        id: RequestId,
        reply: Reply,
        lock_delays: &mut LockDelays,
        connection: &mut Connection,
    ) {
        if self.reads.listing == Some(id) {
            self.reads.listing = None;
            match reply {
                Reply::Names(names) => self.handle_listing(id, names, connection),
                Reply::Failed(_, Fault::NoNode) => self.handle_listing(id, Vec::new(), connection),
                refusal => self.refuse_first(None, &refusal),
            }
        } else if let Some((_, named)) = self.reads.hint.take_if(|(asked, _)| *asked == id) {
            match reply {
                Reply::Data(hint, _) if hint == named.name.as_bytes() => self.nodes.remove_ahead_of(&named, connection),
                _ => self.list(connection),
            }
        } else if let Some(reading) = self.reads.front.take_if(|reading| reading.id == id) {
            self.handle_front(reading, reply, connection);
        } else if let Some(reading) = self.reads.marks.take_if(|reading| reading.id == id) {
            self.handle_marks(reading, reply, lock_delays, connection);
        } else if self.nodes.is_ranking_request(id) {
            self.handle_rank(id, reply);
        } else if let Some(node) = self.nodes.watched_by(id) {
            match reply {
                Reply::Stat(Some(_)) => self.nodes.confirm_watch(node, id),
                Reply::Stat(None) => self.handle_departure(Departure { node, unnoticed: true }, connection),
                refusal => {
                    self.refuse_first(Some(&node), &refusal);
                    self.nodes.insert(node, Tracking::Unwatched, connection);
                }
            }
        }
    }

    pub(super) fn handle_fired(&mut self, id: RequestId, deleted: bool, connection: &mut Connection) {
        let Some(node) = self.nodes.watched_by(id) else { return };
        if deleted {
            self.handle_departure(Departure { node, unnoticed: false }, connection);
        } else {
            self.nodes.insert(node, Tracking::Unwatched, connection);
        }
    }

    fn handle_departure(&mut self, mut departure: Departure, connection: &mut Connection) {
        self.nodes.remove(&departure.node, connection);
        let allows_downgrades = self.queue.shared || self.queue.family == Family::ReadWrite;
        if allows_downgrades && departure.node.position.access == Access::Write {
            self.may_lack_a_downgrade = true;
        }
        departure.unnoticed |= self.departure.as_ref().is_some_and(|earlier| earlier.unnoticed);
        self.departure = Some(departure);
    }

    fn handle_listing(&mut self, id: RequestId, names: Vec<String>, connection: &mut Connection) {
        let wrong_recipe = self.queue.wrong_recipe(&names);
        let rank_saturated = self.members.iter_mut().any(|member| member.node.key.position.saturated());
        for claim in self.nodes.replace(names, rank_saturated, &self.queue, &self.reply_to, connection) {
            if self.members.get(claim).is_some_and(|member| member.node.made_by < id) {
                self.members.decide(claim, Verdict::Gone);
                self.start_leaving(claim);
            }
        }
        let mut highest_rank = 0;
        for member in self.members.iter_mut().filter(|member| member.node.made_by < id) {
            member.listed = true;
            highest_rank = highest_rank.max(member.node.key.position.rank);
        }
        self.last_listing = Some((id, highest_rank));
        self.may_lack_a_downgrade = false;
        self.departure = None;
        self.refuse_those_past_the_limit();
        if let Some(problem) = wrong_recipe {
            self.refuse_all(problem);
        }
    }

    fn handle_rank(&mut self, id: RequestId, reply: Reply) {
        let reply = match reply {
            Reply::Stat(Some(stat)) if stat.czxid <= 0 => Reply::Failed(0, Fault::Other("it gave no stat".into())),
            Reply::Stat(stat) => {
                self.nodes.handle_rank(id, stat);
                if self.nodes.is_ranked() {
                    self.refuse_those_past_the_limit();
                }
                return;
            }
            refusal => refusal,
        };
        // The node may be ahead of any saturated one of ours, and is now unknown.
        self.nodes.handle_rank(id, None);
        for member in self.members.iter_mut().filter(|member| member.node.key.position.saturated()) {
            member.listed = false;
        }
        self.refuse_first(None, &reply);
    }

    /// ZooKeeper refused a read, of one node or of the whole queue. The first claim that needed it gives way, and the
    /// next one tries again.
    fn refuse_first(&mut self, read: Option<&NodeKey>, reply: &Reply) {
        let Reply::Failed(_, fault) = reply else { unreachable!("a read was answered with {reply:?}") };
        let needs_it = |waiter: &NodeKey| read.is_none_or(|node| blocks(node.position, waiter.position));
        let first = self.members.waiting().find(|(waiter, _)| needs_it(waiter)).map(|(_, claim)| claim);
        if let Some(claim) = first {
            self.members.decide(claim, Verdict::Refused(fault.on(&self.queue.dir)));
        }
    }
}
