//! How a claim looks to its caller, and which one reason it gives for not holding.

use super::objections::{Timeouts, too_slow};
use super::{Claim, ClaimStage, GrantState, MUTEX_PATIENCE};
use crate::engine::history::{History, settling};
use crate::engine::queue_watch::Verdict;
use crate::engine::session::{DefinitionCache, Session};
use crate::engine::view::{State, View};
use crate::{Problem, Reason, Time};

impl Claim {
    pub fn view(&self, session: &Session, history: &History) -> View {
        let cache = session.definitions.get(&self.spec.lock).expect("a claim keeps its definition");
        let mut view = View {
            state: State::Waiting,
            token: None,
            sequence: None,
            access: self.spec.access,
            mode: cache.get().map(|cached| cached.definition.mode),
            why: None,
            lease_until: Time::ZERO,
        };
        match &self.stage {
            ClaimStage::Queued(node, GrantState::Held(term)) => {
                view.state = State::Held;
                view.token = Some(node.token);
                view.access = node.access();
                view.lease_until = session.connection.lease_of(self.id, *term).unwrap_or_default();
            }
            ClaimStage::Queued(node, GrantState::Draining(term)) => {
                if self.is_in_grace() {
                    view.lease_until = session.connection.lease_of(self.id, *term).unwrap_or_default();
                }
                view.state = State::Releasing;
                view.token = Some(node.token);
                view.why = self.last_problem.clone();
            }
            ClaimStage::Leaving(leave) if leave.released.is_some() => {
                view.state = State::Releasing;
                view.token = leave.released;
                view.why = leave.failure.clone().or_else(|| self.last_problem.clone());
            }
            _ => {
                view.state = if self.paused.is_some() { State::Idle } else { State::Waiting };
                view.why = Some(self.why_not_held(cache, session, history));
            }
        }
        if let ClaimStage::Queued(node, _) = &self.stage
            && matches!(view.reason(), None | Some(Reason::Queued | Reason::LockDelay))
        {
            view.sequence = Some(node.sequence());
        }
        view
    }

    /// The first of these that applies: how its one grant ended, the connection, the definition, the queue,
    /// a sign of loss.
    fn why_not_held(&self, cache: &DefinitionCache, session: &Session, history: &History) -> Problem {
        if let Some(paused) = &self.paused
            && !self.spec.rejoin
            && self.last_problem.as_ref() == Some(paused)
        {
            return paused.clone();
        }
        let outside = session.outage().or_else(|| self.reason_to_stay_out(cache, &Timeouts::of(session)));
        if let Some(problem) = outside.or_else(|| self.problem_in_queue(session.connection.now)) {
            return problem;
        }
        if history.unsettled_until(&self.spec.lock, session.connection.now).is_some() {
            return settling();
        }
        // On a slow link each new attempt would hide why the last one failed.
        if self.last_problem == Some(too_slow()) {
            return too_slow();
        }
        Reason::Joining.because("taking a place in the queue")
    }

    fn problem_in_queue(&self, now: Time) -> Option<Problem> {
        match &self.stage {
            ClaimStage::Queued(node, GrantState::Waiting) => match node.turn.verdict {
                Verdict::Blocked if node.origin.for_mutex && now < node.made_at + MUTEX_PATIENCE => None,
                Verdict::Blocked => Some(Reason::Queued.because("another contender is ahead in the queue")),
                Verdict::Delayed(_) => Some(
                    Reason::LockDelay.because("the last holder vanished without releasing, so the lock delay applies"),
                ),
                _ => None,
            },
            ClaimStage::Queued(..) | ClaimStage::Leaving(_) => self.last_problem.clone(),
            ClaimStage::Outside if self.not_before > now => self.last_problem.clone(),
            ClaimStage::Outside | ClaimStage::Joining(_) => None,
        }
    }
}
