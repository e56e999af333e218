//! Deciding whose turn it is, and reading as little as will show the next one's.

use super::known_nodes::{NodeKey, Tracking};
use super::members::{Member, Verdict, Waiter};
use super::watch::{Departure, QueueWatch, SHORT_LISTING};
use crate::engine::connection::Connection;
use crate::engine::protocol::Request;
use crate::node::Family;
use crate::queue::{BlockerCount, MAX_LENGTH, Queue};
use crate::{Access, Reason};

/// A watch and its event take about as many bytes as this many names in a listing.
const NAMES_PER_WATCH: usize = 4;

/// Whether this queue's directory has a hint as its data: the name of a holder, written as it releases. If that names a
/// waiter's predecessor, the predecessor held, so all before it have gone too, and the waiter need not list.
pub fn uses_hints(queue: &Queue, exclusive: bool, has_lock_delay: bool, node: &NodeKey) -> bool {
    exclusive && !queue.shared && !has_lock_delay && !node.position.saturated()
}

impl QueueWatch {
    pub(super) fn decide_turns(&mut self, just_listed: bool, connection: &mut Connection) {
        let (unblocked, first_blocked) = self.count_blockers();
        if !unblocked.is_empty() || first_blocked.is_none() {
            // It has let someone in, or nobody cares, so it says nothing of what is still ahead of the rest.
            self.departure = None;
        }
        let mut needing_marks = Vec::new();
        for waiter in unblocked {
            if waiter.most_blockers.is_some_and(|most| most < self.queue.permits) {
                self.members.decide(waiter.claim, Verdict::Clear);
                continue;
            }
            if !self.knows_all_ahead_of(&waiter, connection) {
                continue;
            }
            if self.lock_delay.is_zero() {
                self.members.decide(waiter.claim, Verdict::Clear);
            } else {
                needing_marks.push(waiter);
            }
        }
        self.check_marks(needing_marks, connection);
        match &first_blocked {
            Some(waiter) => self.takeovers.follow(waiter, &self.nodes, self.queue.permits, connection),
            // After a lost connection, the next listing shows who still blocks.
            None if self.last_listing.is_none() && self.members.waiting().next().is_some() => {}
            None => self.takeovers.keep_only(|_| false, connection),
        }
        if let Some(waiter) = first_blocked {
            self.wait_behind_blockers(&waiter, just_listed, connection);
        } else if self.members.waiting().next().is_none() {
            self.nodes.unwatch_all_but(None, connection);
            self.unwatch_signal(connection);
        }
    }

    pub(super) fn has_hints_for(&self, waiter: &Waiter) -> bool {
        uses_hints(&self.queue, self.exclusive, !self.lock_delay.is_zero(), &waiter.node)
    }

    /// Our waiting claims that have fewer known blockers than there are permits, and the first that has not.
    pub(super) fn count_blockers(&self) -> (Vec<Waiter>, Option<Waiter>) {
        let mut unblocked = Vec::new();
        let Some((last_waiting, _)) = self.members.waiting().next_back() else { return (unblocked, None) };
        let first_waiting = self.members.waiting().next().map_or(last_waiting, |(node, _)| node);
        let counts_by_sequence = self.can_count_by_sequence();
        let mut count = BlockerCount::default();
        // The rank and the blockers of the last node of ours that is listed and is still there.
        let mut last_listed: Option<(i64, usize)> = None;
        for (node, tracking) in self.nodes.iter().take_while(|(node, _)| *node <= last_waiting) {
            let blockers = count.blockers_of(node.position);
            let Tracking::Own(claim) = tracking else { continue };
            if node >= first_waiting && self.members.is_waiting(node) {
                let most_blockers = match last_listed {
                    Some((rank, blockers)) if !node.position.saturated() => {
                        Some(blockers + (node.position.rank - rank) as usize)
                    }
                    _ => None,
                };
                let waiter = Waiter { claim, node: node.clone(), blockers, most_blockers };
                if blockers >= self.queue.permits {
                    return (unblocked, Some(waiter));
                }
                unblocked.push(waiter);
            }
            if counts_by_sequence && self.members.get(claim).is_some_and(|member| member.listed && !member.leaving) {
                last_listed = Some((node.position.rank, blockers));
            }
        }
        (unblocked, None)
    }

    /// Each node takes a sequence number, so no more have come between two of ours than their numbers differ by. A
    /// semaphore with room for all of those can grant without a listing. Marks must be matched with names, though.
    pub(super) fn can_count_by_sequence(&self) -> bool {
        let Queue { family, permits, shared, .. } = self.queue;
        permits > 1 && family == Family::Mutex && !shared && self.lock_delay.is_zero()
    }

    /// Whether no unknown node can be ahead of this one. Otherwise it asks for a listing, if that would help.
    fn knows_all_ahead_of(&mut self, waiter: &Waiter, connection: &mut Connection) -> bool {
        let listed = self.members.get(waiter.claim).is_some_and(|member| member.listed);
        if !listed || self.may_lack_a_downgrade {
            self.list(connection);
            return false;
        }
        self.nodes.is_ranked() || !waiter.node.position.saturated()
    }

    fn wait_behind_blockers(&mut self, waiter: &Waiter, just_listed: bool, connection: &mut Connection) {
        let permits = self.queue.permits;
        let is_certain = |(_, tracking)| matches!(tracking, Tracking::Watched(_) | Tracking::Own(_));
        let surely_blocked = self.nodes.blockers(&waiter.node).take(permits).all(is_certain);
        if surely_blocked || just_listed {
            self.tell_those_blocked(waiter, surely_blocked, connection);
        }
        if surely_blocked {
            self.departure = None;
        }
        if !self.knows_all_ahead_of(waiter, connection) || self.reads.listing.is_some() || self.reads.hint.is_some() {
            return;
        }

        let writer_leads = self.nodes.iter().next().is_some_and(|(first, _)| first.position.access == Access::Write);
        self.members.change_turn(waiter.claim, |turn| {
            turn.is_next = waiter.blockers == permits && (waiter.node.position.access == Access::Write || writer_leads);
            turn.had_several_ahead |= waiter.blockers > permits;
        });
        match self.departure.take() {
            None => self.watch_nearest_blockers(waiter, connection),
            Some(departure) if permits == 1 => self.follow_predecessor(waiter, departure, connection),
            Some(departure) => self.check_further_blockers(waiter, &departure, connection),
        }
    }

    /// Whoever is behind a blocked node is blocked too. A caller that only tries once is refused on this verdict, so it
    /// must rest on watches, or on a listing that has just shown that caller's node.
    fn tell_those_blocked(&mut self, first: &Waiter, surely_blocked: bool, connection: &mut Connection) {
        for claim in self.members.undecided_from(&first.node) {
            let member = self.members.get(claim).expect("it waits");
            if !member.listed && self.may_be_past_the_limit(member) {
                self.list(connection);
            } else if member.listed || surely_blocked {
                self.members.decide(claim, Verdict::Blocked);
                self.members.change_turn(claim, |turn| turn.had_several_ahead |= claim != first.claim);
            }
        }
    }

    fn watch_nearest_blockers(&mut self, waiter: &Waiter, connection: &mut Connection) {
        if self.queue.permits == 1 {
            // So that a release wakes one waiter only.
            let nearest = self.nodes.blockers(&waiter.node).next().map(|(node, _)| node.clone());
            self.nodes.unwatch_all_but(nearest.as_ref(), connection);
            // First, so that a predecessor that is found to be there cannot have signalled unheard.
            self.watch_for_signal(waiter, connection);
        }
        self.watch_blockers(&waiter.node, self.queue.permits, connection);
    }

    /// Watches up to `most` of the node's blockers, from the nearest.
    pub(super) fn watch_blockers(&mut self, of: &NodeKey, most: usize, connection: &mut Connection) {
        let unwatched = self.nodes.blockers(of).take(most).filter(|(_, tracking)| *tracking == Tracking::Unwatched);
        for node in unwatched.map(|(node, _)| node.clone()).collect::<Vec<_>>() {
            self.nodes.watch(node, &self.queue, &self.reply_to, connection);
        }
    }

    /// With one permit, the predecessor has gone with no signal. Most likely it held, and all that were ahead of it have gone too.
    fn follow_predecessor(&mut self, waiter: &Waiter, departure: Departure, connection: &mut Connection) {
        if !self.has_hints_for(waiter) {
            self.list(connection);
            return;
        }
        self.members.change_turn(waiter.claim, |turn| turn.is_next = true);
        if waiter.blockers == 1 && self.nodes.len() <= SHORT_LISTING {
            // The predecessor may well have joined directly behind a holder, and then it wrote no hint.
            self.list(connection);
        } else {
            let request = Request::Data { path: self.queue.dir.clone(), watch: false };
            self.reads.hint = Some((connection.send(self.reply_to.clone(), request), departure.node));
        }
    }

    /// In a semaphore, one of the nearest blockers has gone. Either a waiter gave up, or the front has come this far.
    /// Whichever way is taken, a waiter reads the queue a few times over in all, and not once for each departure.
    fn check_further_blockers(&mut self, waiter: &Waiter, departure: &Departure, connection: &mut Connection) {
        let unwatched = self.nodes.blockers(&waiter.node).filter(|(_, tracking)| *tracking == Tracking::Unwatched);
        let cheap_to_watch = self.queue.permits.max(self.nodes.len() / NAMES_PER_WATCH);
        if unwatched.count() <= cheap_to_watch {
            self.watch_blockers(&waiter.node, usize::MAX, connection);
        } else if departure.unnoticed {
            self.list(connection);
        } else {
            self.watch_nearest_blockers(waiter, connection);
        }
    }

    /// Every node that was made since the last listing may still be there, and each has a rank of its own.
    fn may_be_past_the_limit(&self, member: &Member) -> bool {
        let listed_up_to = self.last_listing.map_or(0, |(_, rank)| rank);
        let made_since = (member.node.key.position.rank - listed_up_to).max(0) as usize;
        self.nodes.len() + made_since >= MAX_LENGTH
    }

    pub(super) fn refuse_those_past_the_limit(&mut self) {
        if self.nodes.len() <= MAX_LENGTH {
            return;
        }
        let Some((first_too_many, _)) = self.nodes.iter().nth(MAX_LENGTH) else { return };
        let problem =
            Reason::QueueFull.because(format!("{MAX_LENGTH} contenders are ahead: try again when fewer wait"));
        for claim in self.members.undecided_from(first_too_many) {
            self.members.decide(claim, Verdict::Refused(problem.clone()));
        }
    }
}
