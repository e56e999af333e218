//! A plan's reasons, in words. Pure, and free of times, so that the status is written only when a reason changes.

use super::entrant::{Entrant, Kind};
use super::history::Control;
use super::plan::{Plan, Situation, Verdict};
use super::rank::Match;
use crate::crd::{Explanation, Placement};

pub const GAVE_WAY: &str = "GaveWay";
pub const HANDED_OVER: &str = "HandedOver";
pub const NODES_UNKNOWN: &str = "NodesUnknown";
/// The reasons of states that pass in a moment, and are worth no Event.
pub const LEAVING: &str = "Leaving";
pub const REORDERING: &str = "Reordering";

fn about(entrant: &Entrant, reason: &str, message: String) -> Explanation {
    Explanation { name: entrant.name.into(), token: entrant.token.to_string(), reason: reason.into(), message }
}

pub fn holder(placement: &Placement, situation: &Situation, plan: &Plan) -> Option<Explanation> {
    let (holder, verdict) = plan.holder?;
    let target = plan.target.map_or("another", |target| target.name);
    let outranked =
        || format!("{target} {}", plan.target.map(|target| matching(placement, target)).unwrap_or_default());
    let (reason, why) = match verdict {
        Verdict::Best => {
            let passed_over = passed_over(situation, holder);
            (preferred_or_first(holder), format!("it {}, and {passed_over}", matching(placement, holder)))
        }
        Verdict::NoFailback => {
            ("NoFailback", format!("{}, but without failbackAfter a preference moves no holder", outranked()))
        }
        Verdict::AwaitingFailback(_) => {
            let wait = placement.failback_after.as_deref().unwrap_or_default();
            ("AwaitingFailback", format!("{}, and takes over once it has waited {wait} without a break", outranked()))
        }
        Verdict::NobodyElsewhere => {
            ("NobodyElsewhere", "its node is cordoned, but no fit pod waits on a node that is not".into())
        }
        Verdict::HandedOver => {
            (HANDED_OVER, "its node is cordoned, but a step-down or a transfer gave it the lock there".into())
        }
        Verdict::NotMovable => {
            ("NotMovable", "placement drains no reader, hold on demand, or client that is not the lock's pod".into())
        }
        Verdict::Blocked => {
            ("Blocked", format!("{target} should hold, but a reader or a foreign contender waits ahead of it"))
        }
        Verdict::Leaving | Verdict::FailBack | Verdict::LeaveCordonedNode | Verdict::GiveWay => {
            (LEAVING, "it is about to release".into())
        }
        Verdict::Trial => ("Trial", "a new revision is on trial, and placement waits for the outcome".into()),
    };
    Some(about(holder, reason, format!("{} holds: {why}", holder.name)))
}

pub fn next(placement: &Placement, situation: &Situation, plan: &Plan, control: Control) -> Option<Explanation> {
    let next = situation.waiters().next()?;
    let (reason, why) = match (control, plan.target) {
        (Control::User, _) => (REORDERING, "a step-down or a transfer is in progress".into()),
        (Control::Trial, _) => ("Trial", "the trial of a new revision decides the order".into()),
        _ if next.kind == Kind::Fixed => {
            ("NotMovable", "readers and foreign contenders keep their places in the queue".into())
        }
        (_, Some(target)) if target.token != next.token => {
            (REORDERING, format!("it is being sent to the back, to make way for {}", target.name))
        }
        _ => match next.unfit {
            Some(unfit) => ("LastResort", format!("it {}, but no fit pod waits", unfit.clause())),
            None if next.rank.cordoned => ("LastResort", "its node is cordoned, but no fit pod waits elsewhere".into()),
            None => {
                let passed_over = passed_over(situation, next);
                (preferred_or_first(next), format!("it {}, and {passed_over}", matching(placement, next)))
            }
        },
    };
    Some(about(next, reason, format!("{} is next: {why}", next.name)))
}

/// If the plan's step drains a holder for placement's own sake.
pub fn movement(placement: &Placement, plan: &Plan) -> Option<Explanation> {
    let ((holder, verdict), target, step) = (plan.holder?, plan.target?, plan.step?);
    let (reason, why) = match verdict {
        _ if !holder.is_in(Some(step.range)) => return None,
        Verdict::FailBack => {
            let wait = placement.failback_after.as_deref().unwrap_or_default();
            ("FailedBack", format!("which {} and had waited {wait}", matching(placement, target)))
        }
        Verdict::LeaveCordonedNode => ("LeftCordonedNode", format!("because the node of {} was cordoned", holder.name)),
        Verdict::GiveWay => (GAVE_WAY, format!("because a container of {} is not running", holder.name)),
        _ => return None,
    };
    Some(about(holder, reason, format!("{} was asked to step down for {}, {why}", holder.name, target.name)))
}

pub fn nodes_unknown(holder: &Entrant) -> Explanation {
    let why = "placement waits, since the operator cannot list nodes: check its ClusterRole and its log";
    about(holder, NODES_UNKNOWN, format!("{} holds: {why}", holder.name))
}

fn preferred_or_first(entrant: &Entrant) -> &'static str {
    if entrant.rank.preference == Match::None { "FirstCome" } else { "Preferred" }
}

fn matching(placement: &Placement, entrant: &Entrant) -> String {
    let Match::Entry(n) = entrant.rank.preference else {
        return if placement.prefer.is_empty() { "is on no cordoned node" } else { "matches no preference" }.into();
    };
    let entry = &placement.prefer[n];
    let of_node = entry.node_labels.iter().map(|(key, value)| format!("node label {key}={value}"));
    let of_pod = entry.pod_labels.iter().map(|(key, value)| format!("pod label {key}={value}"));
    format!("matches prefer[{n}] ({})", of_node.chain(of_pod).collect::<Vec<_>>().join(", "))
}

/// Why no waiter comes before this one, naming the one that a user would have expected.
fn passed_over(situation: &Situation, chosen: &Entrant) -> String {
    let ranked = situation.waiters().filter(|waiter| waiter.kind != Kind::Fixed);
    let more_preferred = ranked.filter(|waiter| waiter.rank.preference < chosen.rank.preference);
    let Some(waiter) = more_preferred.min_by_key(|waiter| waiter.rank.preference) else {
        return "no waiter ranks higher".into();
    };
    format!("the more preferred {} {}", waiter.name, waiter.unfit.map_or("is on a cordoned node", |why| why.clause()))
}
