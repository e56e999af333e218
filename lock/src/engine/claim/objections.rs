//! Why a claim may not enter the queue, or may not stay in it.

use std::time::Duration;

use super::{Claim, Phase, RETRY, Standing};
use crate::engine::book::{Book, Known};
use crate::engine::look::Verdict;
use crate::engine::session::{Session, connecting};
use crate::engine::wire::Wire;
use crate::{Access, Definition, Mode, Problem, Reason};

impl Claim {
    /// Why this claim may have no node at all, whatever the queue is like.
    pub(super) fn objection(&self, book: &Book, session: &Terms) -> Option<Problem> {
        let from_definition = match &book.known {
            None => Some(connecting()),
            Some(Err(problem)) => Some(problem.clone()),
            Some(Ok(Known { definition, .. }))
                if self.want.access == Access::Read && definition.mode != Mode::ReadWrite =>
            {
                Some(Reason::AccessNotSupported.because(format!(
                    "access \"read\" needs a ReadWrite lock, and the mode of {} is {:?}: ask for \"write\"",
                    self.want.lock, definition.mode
                )))
            }
            Some(Ok(known)) => session.refusal().or_else(|| known.definition.closed()),
        };
        from_definition.or_else(|| self.paused.clone())
    }

    /// With whether a grant ends before its promises do, or without our say.
    pub(super) fn reason_to_leave(&mut self, book: &Book, terms: &Terms, wire: &Wire) -> Option<(Problem, bool)> {
        let Phase::Placed(place, standing @ (Standing::Waiting | Standing::Holding(_))) = &self.phase else {
            return None;
        };
        let (holding, verdict) = (*standing != Standing::Waiting, place.look.verdict());
        if matches!(standing, Standing::Holding(term) if wire.lease.term(wire.now) != Some(*term)) {
            return Some((Reason::LeaseLapsed.because("ZooKeeper did not confirm the session in time"), true));
        } else if place.gone || verdict == Verdict::Gone {
            return Some((Reason::NodeDeleted.because("something deleted this contender's node"), true));
        } else if let Some(problem) = self.objection(book, terms) {
            return Some((problem, false));
        }
        let Known { definition, stat, .. } = book.known.as_ref()?.as_ref().ok()?;
        let tokens = [Some(place.token), place.gate.as_ref().map(|(_, token)| *token)];
        let handover = definition.handover.filter(|_| self.want.key.is_none());
        let why = if stat.czxid != place.origin.incarnation {
            Reason::Retired.because("the lock was deleted and made again")
        } else if place.revoked {
            Reason::Revoked.because("another contender asked this one to let go")
        } else if handover.is_some_and(|range| tokens.iter().flatten().any(|t| (range.first..=range.last).contains(t)))
        {
            Reason::SteppedDown.because("the lock is being handed over")
        } else if holding && verdict == Verdict::Blocked {
            Reason::PermitsLowered
                .because("the semaphore now has fewer permits than holders, and this one is among the newest")
        } else {
            let refusal = if let Verdict::Refused(problem) = verdict { Some(problem) } else { place.failure.clone() };
            // A slow link can keep the session alive, and so this node in everyone's way, for ever.
            let unproven = place.unproven_since.is_some_and(|since| since + terms.shortest <= wire.now);
            let problem = refusal.or(unproven.then(too_slow)).filter(|_| !holding)?;
            self.not_before = wire.now + RETRY;
            problem
        };
        Some((why, false))
    }
}

pub fn too_slow() -> Problem {
    Reason::ZooKeeperUnreachable.because(
        "ZooKeeper answers too slowly to prove a lease, so this contender gave up its turn: raise sessionTimeout, or \
         mend the network or the servers",
    )
}

/// The timeouts of a claim's session.
pub struct Terms {
    pub timeout: Duration,
    granted: Duration,
    pub shortest: Duration,
}

impl Terms {
    pub fn of(session: &Session) -> Terms {
        Terms { timeout: session.timeout, granted: session.granted, shortest: session.shortest }
    }

    fn refusal(&self) -> Option<Problem> {
        (self.granted != self.timeout).then(|| {
            Definition { session_timeout: self.timeout, ..Definition::default() }.refuses_timeout(self.granted)
        })?
    }
}
