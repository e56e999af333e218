//! Joins one lock's history, plans and explanations. Pure: the time is a parameter.

use std::time::{Duration, Instant};

use zklock_lock::Handover as Range;

use super::entrant::Entrant;
use super::explain;
use super::history::{Control, History};
use super::plan::{self, Situation, Step, Verdict};
use super::uptime::Uptimes;
use crate::crd::{Explanation, Placement, PlacementStatus};
use crate::reconcile::watched::trial_order::TrialOrder;

/// A live sidecar goes to the back within milliseconds.
const RANGE_PATIENCE: Duration = Duration::from_secs(1);

/// What is asked of the queue, in rising order of precedence.
pub struct Wishes<'a> {
    /// Without one, only contenders whose application is not running are moved.
    pub placement: Option<&'a Placement>,
    pub trial: Option<&'a TrialOrder>,
    pub is_user_moving: bool,
}

#[derive(Default)]
pub struct Decision {
    pub step: Option<Step>,
    /// When to decide again, even if nothing is seen to change.
    pub recheck_at: Option<Instant>,
}

#[derive(Default)]
pub struct Planner {
    history: History,
    uptimes: Uptimes,
    pub status: PlacementStatus,
    /// The last step that was decided, until it is seen in the definition. The answer to a write may never be read.
    attempt: Option<(Step, Option<Explanation>)>,
    /// The range in the definition, and when it was first seen there.
    written: Option<(Range, Instant)>,
}

impl Planner {
    /// Goes on from the status that an earlier operator left.
    pub fn resume(status: PlacementStatus) -> Planner {
        let mut history = History::default();
        let handed_over = status.holder.as_ref().filter(|holder| holder.reason == explain::HANDED_OVER);
        history.handed_over = handed_over.and_then(|holder| holder.token.parse().ok());
        Planner { history, status, ..Planner::default() }
    }

    /// For a lock that is closed or out of sight.
    pub fn interrupt(&mut self) {
        self.history.interrupt();
        self.uptimes = Uptimes::default();
        self.status.holder = None;
        self.status.next = None;
    }

    pub fn retain_pods(&mut self, exists: impl Fn(&str) -> bool) {
        self.history.retain_pods(&exists);
        self.uptimes.retain_pods(&exists);
    }

    pub fn decide(&mut self, wishes: &Wishes, queue: &mut [Entrant], written: Option<Range>, now: Instant) -> Decision {
        let written_at = written.map(|range| self.note_range(range, now));
        let overdue_at = written_at.map_or(now, |since| since + RANGE_PATIENCE);
        let control = match wishes {
            Wishes { is_user_moving: true, .. } => Control::User,
            Wishes { trial: Some(_), .. } => Control::Trial,
            _ => Control::Placement,
        };
        self.history.observe(queue, written, control, now);
        let uptimes_due = self.uptimes.observe(queue, now);

        let situation = Situation { queue, written, is_overdue: now >= overdue_at };
        let no_placement = Placement::default();
        let placement = wishes.placement.unwrap_or(&no_placement);
        let mut plan = match wishes.trial {
            Some(trial) => plan::for_trial(trial, &situation),
            None => plan::for_idle(&situation, wishes.placement.is_none())
                .or_else(|| wishes.placement.map(|placement| plan::for_placement(placement, &situation)))
                .unwrap_or_default(),
        };
        // Going to the back is a delete and then a create. One who was sent after it meanwhile could overtake it.
        let awaits_rejoin = now < overdue_at && written_at.is_some_and(|since| self.history.awaits_rejoin(since));
        if control == Control::User || awaits_rejoin {
            plan.step = None;
        }
        self.status.holder = explain::holder(placement, &situation, &plan);
        self.status.next = explain::next(placement, &situation, &plan, control);
        if let Some(step) = plan.step {
            self.attempt = Some((step, explain::movement(placement, &plan)));
        }

        let mut times = Vec::from_iter(self.history.next_change(now));
        times.extend(uptimes_due);
        if let Some((_, Verdict::AwaitingFailback(left))) = plan.holder {
            times.push(now + left);
        }
        if now < overdue_at {
            times.push(overdue_at);
        }
        Decision { step: plan.step, recheck_at: times.into_iter().min() }
    }

    /// Returns when the range was first seen written.
    fn note_range(&mut self, range: Range, now: Instant) -> Instant {
        if let Some((step, movement)) = self.attempt.take_if(|(step, _)| step.range == range) {
            let stops_work = movement.as_ref().is_some_and(|movement| movement.reason != explain::GAVE_WAY);
            self.history.wrote(range, stops_work.then_some(step.target));
            if movement.is_some() {
                self.status.last_move = movement;
            }
        }
        self.written.take_if(|(known, _)| *known != range);
        let (_, since) = self.written.get_or_insert((range, now));
        *since
    }
}
