//! The decision: whom to send to the back next, if anyone, and why the holder stays or goes. Pure.
//!
//! There is one target, the waiter that should be next. Those ahead of it go to the back, and only once it is first is
//! a holder drained for it. The target itself never moves, so nobody goes back twice for it.

use std::time::Duration;

use zklock_lock::{Handover as Range, Token};

use super::entrant::{Entrant, Kind};
use super::rank::{self, Unfit};
use crate::crd::Placement;
use crate::reconcile::watched::trial_order::TrialOrder;

/// Up to this many waiters go back one at a time, which keeps their order. More go together, which is quicker.
pub const MOST_IN_ORDER: usize = 16;

/// The queue, holders first, and what was last asked of it.
pub struct Situation<'a> {
    pub queue: &'a [Entrant<'a>],
    /// The range in the stored definition.
    pub written: Option<Range>,
    /// Waiters that are still in that range have had time enough to go.
    pub is_overdue: bool,
}

/// One write to the definition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub range: Range,
    /// The waiter for whose sake it is made.
    pub target: Token,
}

/// Why a holder stays or goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// No fit waiter outranks it.
    Best,
    NoFailback,
    /// The target has this long still to wait.
    AwaitingFailback(Duration),
    NobodyElsewhere,
    HandedOver,
    /// It is not of a kind that placement drains.
    NotMovable,
    /// A reader or a foreign contender would get the lock in the target's place.
    Blocked,
    /// It is going already.
    Leaving,
    FailBack,
    LeaveCordonedNode,
    /// Its application is not running, and a waiter's is.
    GiveWay,
    Trial,
}

#[derive(Default)]
pub struct Plan<'a> {
    pub step: Option<Step>,
    /// The waiter that should be next.
    pub target: Option<&'a Entrant<'a>>,
    /// The holder that would be moved first.
    pub holder: Option<(&'a Entrant<'a>, Verdict)>,
}

pub fn for_placement<'a>(placement: &Placement, situation: &Situation<'a>) -> Plan<'a> {
    let ranked = situation.waiters().filter(|waiter| waiter.kind != Kind::Fixed);
    let is_leaving_node = situation.holders().any(|holder| holder.kind == Kind::Standing && holder.rank.cordoned);
    let target = ranked.min_by_key(|waiter| (is_leaving_node && !can_take_from_cordoned(waiter), waiter.precedence()));
    let verdicts = situation.holders().map(|holder| (holder, judge(placement, situation, holder, target)));
    let holder = verdicts.max_by_key(|(holder, verdict)| {
        let may_move = !matches!(verdict, Verdict::NotMovable | Verdict::HandedOver);
        (may_move, holder.rank, holder.token)
    });
    let drained = holder.filter(|(_, verdict)| matches!(verdict, Verdict::FailBack | Verdict::LeaveCordonedNode));
    let step = target.and_then(|target| situation.step_towards(target, drained.map(|(holder, _)| holder)));
    Plan { step, target, holder }
}

pub fn for_trial<'a>(trial: &TrialOrder, situation: &Situation<'a>) -> Plan<'a> {
    let waiter = |uid: &str| situation.waiters().find(|waiter| waiter.uid == Some(uid));
    let candidate = situation.holders().find(|holder| holder.uid == Some(&trial.candidate));
    // A foreign holder would not hear of it, and the range would then block every other move.
    let replaced = situation.holders().find(|holder| Some(holder.token) == trial.replaces && !holder.is_foreign());
    let (target, drained) = match candidate {
        Some(_) => (trial.fallback.as_deref().and_then(waiter), None),
        None => (waiter(&trial.candidate), replaced),
    };
    let holder = candidate.or(drained).or(situation.holders().next());
    let step = target.and_then(|target| situation.step_towards(target, drained));
    Plan { step, target, holder: holder.map(|holder| (holder, Verdict::Trial)) }
}

/// Sends back one contender whose application is not running. `None` if there is none that another outdoes.
///
/// Each goes behind a waiter in a better state, so this ends, and nothing moves while all are in the same state. With
/// `orders_waiters` false, as where a placement does that, waiters move only to clear the way from an idle holder.
pub fn for_idle<'a>(situation: &Situation<'a>, orders_waiters: bool) -> Option<Plan<'a>> {
    let with_better = |worse: &'a Entrant<'a>| Some((worse, situation.waiters().find(|waiter| waiter.outdoes(worse))?));
    let holder = situation.holders().filter(|holder| holder.is_idle()).find_map(with_better);
    let next = situation.waiters().next().filter(|next| {
        let is_unanswering = situation.is_overdue && next.is_in(situation.written);
        (holder.is_some() || (orders_waiters && next.is_idle())) && !is_unanswering
    });
    let (going, target) = next.and_then(with_better).or(holder)?;
    let step = situation.send_back(&[going], target);
    Some(Plan { step, target: Some(target), holder: holder.map(|(holder, _)| (holder, Verdict::GiveWay)) })
}

/// A hold on demand would soon give the lock back to the cordoned node.
fn can_take_from_cordoned(waiter: &Entrant) -> bool {
    waiter.kind == Kind::Standing && waiter.unfit.is_none() && !waiter.rank.cordoned
}

fn judge(placement: &Placement, situation: &Situation, holder: &Entrant, target: Option<&Entrant>) -> Verdict {
    if holder.is_in(situation.written) {
        return Verdict::Leaving;
    }
    if holder.kind != Kind::Standing {
        return Verdict::NotMovable;
    }
    if holder.handed_over {
        return Verdict::HandedOver;
    }
    if holder.rank.cordoned && !target.is_some_and(can_take_from_cordoned) {
        return Verdict::NobodyElsewhere;
    }
    let better = target.filter(|target| target.unfit.is_none() && target.rank < holder.rank);
    let Some(better) = better else { return Verdict::Best };
    let verdict = match rank::failback_after(placement) {
        _ if holder.rank.cordoned => Verdict::LeaveCordonedNode,
        _ if holder.unfit == Some(Unfit::Terminating) => return Verdict::Leaving,
        None => return Verdict::NoFailback,
        Some(wait) if better.waited < wait => return Verdict::AwaitingFailback(wait - better.waited),
        Some(_) => Verdict::FailBack,
    };
    if situation.ahead_of(better).any(|waiter| waiter.kind == Kind::Fixed) { Verdict::Blocked } else { verdict }
}

impl<'a> Situation<'a> {
    pub fn holders(&self) -> impl Iterator<Item = &'a Entrant<'a>> + use<'a> {
        self.queue.iter().filter(|entrant| entrant.holds)
    }

    pub fn waiters(&self) -> impl Iterator<Item = &'a Entrant<'a>> + use<'a> {
        self.queue.iter().filter(|entrant| !entrant.holds)
    }

    fn ahead_of(&self, target: &Entrant) -> impl Iterator<Item = &'a Entrant<'a>> + use<'a> {
        let token = target.token;
        self.waiters().take_while(move |waiter| waiter.token != token)
    }

    /// The next write that brings `target` to the front, or else the one that drains a holder for it.
    fn step_towards(&self, target: &Entrant, drained: Option<&Entrant>) -> Option<Step> {
        let ahead: Vec<_> = self.ahead_of(target).collect();
        let going: Vec<&Entrant> = if ahead.is_empty() {
            vec![drained?]
        } else {
            let run = ahead.split(|waiter| waiter.kind == Kind::Fixed).find(|run| !run.is_empty())?;
            // One that does not answer must not keep the others ahead of the target.
            if self.is_pending() || ahead.len() > MOST_IN_ORDER { run.to_vec() } else { vec![run[0]] }
        };
        self.send_back(&going, target)
    }

    /// Whether some waiter has yet to obey the last write.
    fn is_pending(&self) -> bool {
        self.waiters().any(|waiter| waiter.is_in(self.written))
    }

    /// The write that sends these neighbours to the back, if it can be made now.
    fn send_back(&self, going: &[&Entrant], target: &Entrant) -> Option<Step> {
        // The definition has room for one range, and a new one would take back what has not been done yet.
        if (self.is_pending() && !self.is_overdue)
            || target.is_in(self.written)
            || self.holders().any(|holder| holder.is_in(self.written))
            || going.iter().all(|entrant| entrant.is_in(self.written))
        {
            return None;
        }
        let range = Range { first: going.first()?.token, last: going.last()?.token };
        // Tokens follow the queue's order, except those of a downgrade and of Curator's semaphore.
        if self.queue.iter().filter(|entrant| entrant.is_in(Some(range))).count() != going.len() {
            return None;
        }
        Some(Step { range, target: target.token })
    }
}
