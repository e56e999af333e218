//! Advancing a claim, with one step for each stage that has decisions to make.
//!
//! Each step returns what the engine must do for the claim, or None if its state has changed and it can step again.

use super::context::Context;
use super::join::Join;
use super::objections::{Objection, Timeouts, too_slow};
use super::own_node::{Ending, HeldMutex};
use super::promises::Promises;
use super::{Claim, ClaimStage, GrantState, MUTEX_PATIENCE, Next};
use crate::Time;
use crate::engine::history::History;
use crate::engine::leftovers;
use crate::engine::protocol::{Action, Report};
use crate::engine::session::{CachedDefinition, DefinitionCache, Session};
use crate::node::NodeId;

/// The definition, if it is fresh and the connection is up. Without that a claim neither joins nor is granted.
fn usable<'a>(cache: &'a DefinitionCache, context: &Context) -> Option<&'a CachedDefinition> {
    if context.connection.up { cache.get_fresh() } else { None }
}

fn earliest(one: Option<Time>, other: Time) -> Option<Time> {
    Some(one.map_or(other, |one| one.min(other)))
}

impl Claim {
    /// Takes its inputs, and goes from stage to stage until it has to wait. `serial` numbers the process's nodes.
    pub fn advance(&mut self, session: &mut Session, history: &History, serial: &mut u64) -> Next {
        for input in std::mem::take(&mut self.inbox) {
            self.handle_input(input, session);
        }
        let timeouts = Timeouts::of(session);
        let unsettled_until = history.unsettled_until(&self.spec.lock, session.connection.now);
        let cache = session.definitions.get(&self.spec.lock).expect("a claim keeps its definition");
        let context = &mut Context { connection: &mut session.connection, queues: &mut session.queues };
        loop {
            let next = match &mut self.stage {
                ClaimStage::Outside => self.advance_outside(cache, &timeouts, unsettled_until, serial, context),
                ClaimStage::Joining(_) => Some(Next::Wait(None)),
                ClaimStage::Queued(..) => self.advance_queued(cache, &timeouts, unsettled_until, context),
                ClaimStage::Leaving(leave) if leave.is_done() => {
                    self.finish_leaving(context);
                    None
                }
                ClaimStage::Leaving(leave) => Some(Next::Wait(leave.advance(self.id, context.connection))),
            };
            let lapses_at = context.connection.renewals.until(self.id);
            match next {
                Some(Next::Wait(wake)) if context.connection.now < lapses_at && lapses_at < Time::NEVER => {
                    return Next::Wait(earliest(wake, lapses_at));
                }
                Some(next) => return next,
                None => {}
            }
        }
    }

    fn advance_outside(
        &mut self,
        cache: &DefinitionCache,
        timeouts: &Timeouts,
        unsettled_until: Option<Time>,
        serial: &mut u64,
        context: &mut Context,
    ) -> Option<Next> {
        if self.closed {
            return Some(Next::Remove);
        }
        let cached = match usable(cache, context) {
            Some(cached) if cached.definition.session_timeout != timeouts.asked => {
                return Some(Next::Move(cached.definition.session_timeout));
            }
            Some(cached) if self.reason_to_stay_out(cache, timeouts).is_none() => cached,
            _ => {
                self.waiting_since = None;
                return Some(Next::Wait(None));
            }
        };
        // It stays out meanwhile, so as not to hold up those who have had no sign of loss, in case there was none.
        if unsettled_until.is_some() {
            return Some(Next::Wait(unsettled_until));
        }
        if self.not_before > context.connection.now {
            return Some(Next::Wait(Some(self.not_before)));
        }
        *serial = serial.wrapping_add(1);
        let id = NodeId::new(self.spec.lock.fingerprint(), *serial, self.spec.allows_takeover);
        self.waiting_since.get_or_insert(context.connection.now);
        self.join(id, None, cached, context);
        None
    }

    fn join(&mut self, id: NodeId, mutex: Option<HeldMutex>, cached: &CachedDefinition, context: &mut Context) {
        let join = Join::begin(self.id, id, self.data.clone(), mutex, &self.spec, cached, context);
        self.queue = Some(join.origin.queue_key.clone());
        self.stage = ClaimStage::Joining(join);
    }

    fn advance_queued(
        &mut self,
        cache: &DefinitionCache,
        timeouts: &Timeouts,
        unsettled_until: Option<Time>,
        context: &mut Context,
    ) -> Option<Next> {
        if let Some(objection) = self.reason_to_leave(cache, timeouts, context.connection) {
            self.end(objection, context.connection);
        }
        self.end_orphaned_grace(cache);
        let in_grace = self.is_in_grace();
        let ClaimStage::Queued(node, state) = &mut self.stage else { return None };
        let holding = match *state {
            GrantState::Waiting => false,
            GrantState::Held(_) => true,
            GrantState::Draining(_) if self.promises.end() > context.connection.now && !node.gone => {
                let wake =
                    if in_grace && context.connection.up { node.keep_watching(context.connection) } else { None };
                return Some(Next::Wait(earliest(wake, self.promises.end())));
            }
            GrantState::Draining(_) => return self.start_leaving(Ending::Released, context),
            GrantState::Withdrawn => return self.start_leaving(Ending::Withdrawn, context),
            GrantState::Lost => return self.start_leaving(Ending::Lost, context),
        };
        let Some(cached) = usable(cache, context) else { return Some(Next::Wait(None)) };
        node.follow_rules(&cached.definition, holding, context);
        let mut wake = node.advance(&self.spec, holding, context);
        if holding {
            return Some(Next::Wait(wake));
        }
        if !node.has_its_turn() {
            node.unproven_since = None;
            // Its view changes then.
            let patience_ends = node.made_at + MUTEX_PATIENCE;
            if node.origin.for_mutex && patience_ends > context.connection.now {
                wake = earliest(wake, patience_ends);
            }
            return Some(Next::Wait(wake));
        }
        if let Some(until) = unsettled_until {
            node.unproven_since = None;
            return Some(Next::Wait(earliest(wake, until)));
        }
        if node.origin.for_mutex {
            self.pass_mutex(cached, context);
            return None;
        }
        self.try_to_grant(wake, cached, timeouts, context)
    }

    /// The only place where a lock is granted. By now the connection is up, the definition is fresh, there is no
    /// `reason_to_leave`, the node `has_its_turn`, and no lost promise can be running. What remains is that the
    /// session provably lives on.
    fn try_to_grant(
        &mut self,
        wake: Option<Time>,
        cached: &CachedDefinition,
        timeouts: &Timeouts,
        context: &mut Context,
    ) -> Option<Next> {
        let ClaimStage::Queued(node, state) = &mut self.stage else { return None };
        let now = context.connection.now;
        // A grant that would lapse before the next round could renew it helps nobody.
        let least_lease_left = timeouts.shortest / 4;
        let Some(term) = context.connection.lease.term(now + least_lease_left) else {
            let give_way_at = *node.unproven_since.get_or_insert(now) + timeouts.shortest;
            if now < give_way_at {
                return Some(Next::Wait(earliest(wake, give_way_at)));
            }
            self.give_way(context);
            return None;
        };
        *state = GrantState::Held(term);
        if self.spec.allows_takeover {
            let (path, period) = (self.spec.lock.renewal(node.origin.id), context.connection.lease.takeover_period());
            context.connection.renewals.begin(self.id, path, cached.definition.acl.clone(), period, now);
        }
        if let Some(mutex) = node.mutex.take() {
            leftovers::delete(mutex.path, context.connection);
        }
        let waited = now - self.waiting_since.take().unwrap_or(now);
        let report = Report::Granted { lock: self.spec.lock.clone(), token: node.token, waited };
        context.connection.actions.push(Action::Report(report));
        None
    }

    /// A slow link can keep the session alive and never prove a lease. The claim then goes to the back, and so do the
    /// session's others in its queue, each of which would hold everyone up for as long again.
    fn give_way(&mut self, context: &mut Context) {
        let ClaimStage::Queued(node, _) = &self.stage else { return };
        context.queues.change(&node.origin.queue_key, |watch| watch.refuse_all(too_slow()));
        if let Some(mutex) = &node.mutex {
            context.queues.change(&mutex.queue, |watch| watch.refuse_all(too_slow()));
        }
        self.end(Objection::Refusal(too_slow()), context.connection);
    }

    /// The claim has the semaphore's mutex, and keeps that node while it makes another to wait for a permit.
    fn pass_mutex(&mut self, cached: &CachedDefinition, context: &mut Context) {
        let ClaimStage::Queued(node, _) = &mut self.stage else { return };
        node.unwatch(context.connection);
        let id = node.origin.id;
        let mutex = HeldMutex { path: node.path(), token: node.token, queue: node.origin.queue_key.clone() };
        self.go_outside(context);
        self.join(id, Some(mutex), cached, context);
    }

    fn start_leaving(&mut self, ending: Ending, context: &mut Context) -> Option<Next> {
        let ClaimStage::Queued(node, _) = &mut self.stage else { return None };
        if node.is_changing() && !node.gone {
            return Some(Next::Wait(None));
        }
        self.stage = ClaimStage::Leaving(Box::new(node.start_leaving(&self.spec, ending, context)));
        self.promises = Promises::default();
        None
    }

    fn finish_leaving(&mut self, context: &mut Context) {
        if let Some(queue) = &self.queue {
            context.queues.change(queue, |watch| watch.remove_node(self.id, context.connection));
        }
        self.go_outside(context);
    }

    pub(super) fn go_outside(&mut self, context: &mut Context) {
        if let Some(queue) = self.queue.take() {
            context.queues.change(&queue, |watch| watch.detach(self.id, context.connection));
        }
        context.connection.renewals.end(self.id);
        self.stage = ClaimStage::Outside;
    }
}
