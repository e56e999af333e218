//! A contender, with all that placement knows of it.

use std::time::Duration;

use zklock_lock::{Handover as Range, Token};

use super::rank::{Rank, Unfit};
use super::uptime::{self, Uptime};
use crate::reconcile::watched::pod::Application;

/// How far placement may move a contender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A pod that contends for as long as it lives. It may be sent to the back, and drained.
    Standing,
    /// A hold on demand, or a client that is no pod of this lock. It may be sent to the back, but finishes its work.
    Passing,
    /// A reader or a foreign contender, which keeps its place.
    Fixed,
}

#[derive(Clone, Debug)]
pub struct Entrant<'a> {
    pub name: &'a str,
    pub uid: Option<&'a str>,
    pub token: Token,
    pub holds: bool,
    pub kind: Kind,
    pub rank: Rank,
    pub unfit: Option<Unfit>,
    /// `None` for a contender that never has to give way.
    pub application: Option<Application>,
    pub restarts: u32,

    /// `Uptimes::observe` fills this in, if there is an `application`.
    pub uptime: Option<Uptime>,

    // `History::observe` fills in the rest.
    /// The token that it had before placement sent it to the back, which decides among equals.
    pub arrival: Token,
    /// For how long it has been a fit waiter of this rank, without a break.
    pub waited: Duration,
    /// A user's step-down or transfer gave it the lock although its node was cordoned.
    pub handed_over: bool,
}

impl Entrant<'_> {
    pub fn is_in(&self, range: Option<Range>) -> bool {
        range.is_some_and(|range| range.contains(self.token))
    }

    /// Of the fixed contenders, only the readers among the lock's pods drain when asked to.
    pub fn is_foreign(&self) -> bool {
        self.kind == Kind::Fixed && self.uid.is_none()
    }

    /// It should give way to whoever [outdoes](Entrant::outdoes) it.
    pub fn is_idle(&self) -> bool {
        self.uptime.is_some_and(|uptime| uptime.is_idle)
    }

    /// Whether its application is in a better state than the other's, and is likely to stay so.
    pub fn outdoes(&self, other: &Entrant) -> bool {
        let Some(worse) = other.application else { return false };
        self.application.unwrap_or(Application::Running) < worse
            && !matches!(self.unfit, Some(Unfit::Terminating | Unfit::Unproven))
            && self.uptime.is_none_or(|uptime| uptime.steady_for >= uptime::probation(self.restarts, worse))
    }

    /// The lowest should be next. Preferences do not order the unfit.
    pub fn precedence(&self) -> (Option<Unfit>, Rank, Token) {
        match self.unfit {
            None => (None, self.rank, self.arrival),
            Some(_) => (self.unfit, Rank::default(), self.arrival),
        }
    }
}
