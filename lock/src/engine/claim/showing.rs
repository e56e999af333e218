//! How a claim looks to its caller, and which one reason it gives for not holding.

use super::objections::{Terms, too_slow};
use super::{Claim, GATE_PATIENCE, Phase, Standing};
use crate::engine::look::Verdict;
use crate::engine::session::Session;
use crate::engine::view::{State, View};
use crate::{Problem, Reason, Time};

impl Claim {
    pub fn view(&self, session: &Session) -> View {
        let (now, book) = (session.wire.now, &session.books[&self.want.lock]);
        let mode = book.known.as_ref().and_then(|known| Some(known.as_ref().ok()?.definition.mode));
        let mut view = View {
            state: State::Waiting,
            token: None,
            access: self.want.access,
            mode,
            why: self.last.clone(),
            lease_until: Time::ZERO,
        };
        match &self.phase {
            Phase::Placed(place, Standing::Holding(_)) => {
                let (token, access, lease_until) =
                    (Some(place.token), place.spot.node.access, session.wire.lease.until());
                return View { state: State::Held, token, access, mode, why: None, lease_until };
            }
            Phase::Placed(place, Standing::Draining) => {
                return View { state: State::Releasing, token: Some(place.token), ..view };
            }
            Phase::Leaving(exit, token @ Some(_)) => {
                return View { state: State::Releasing, token: *token, why: exit.failure.clone().or(view.why), ..view };
            }
            _ => {}
        }
        if self.paused.is_some() {
            view.state = State::Idle;
        }
        let ended = self.paused.clone().filter(|paused| self.last.as_ref() == Some(paused) && !self.want.rejoin);
        let outside = ended.or_else(|| session.outage());
        let outside = outside.or_else(|| self.objection(book, &Terms::of(session)));
        view.why = outside.or_else(|| match &self.phase {
            Phase::Placed(place, Standing::Waiting) => match place.look.verdict() {
                Verdict::Blocked if place.origin.at_gate && now < place.origin.at + GATE_PATIENCE => None,
                Verdict::Delayed(_) => Some(
                    Reason::LockDelay.because("the last holder vanished without releasing, so the lock delay applies"),
                ),
                Verdict::Blocked => Some(queued()),
                _ => None,
            },
            Phase::Placed(..) | Phase::Leaving(..) => self.last.clone(),
            Phase::Outside => self.last.clone().filter(|_| self.not_before > now),
            Phase::Entering(_) => None,
        });
        // On a slow link each new attempt would hide why the last one failed.
        view.why = view.why.or_else(|| self.last.clone().filter(|last| *last == too_slow()));
        view.why.get_or_insert(Reason::Joining.because("taking a place in the queue"));
        view
    }
}

fn queued() -> Problem {
    Reason::Queued.because("another contender is ahead in the queue")
}
