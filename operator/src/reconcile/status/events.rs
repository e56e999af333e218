//! The Events that a change of status is worth. Pure.

use crate::crd::{Contender, DistributedLockStatus, Explanation, Outcome};
use crate::reconcile::events::{LockEvent, Severity};
use crate::reconcile::placement::{LEAVING, NODES_UNKNOWN, REORDERING};

/// For one write of the status, so that a wide semaphore cannot flood the API server.
const MAX_EVENTS: usize = 8;

pub fn between(old: &DistributedLockStatus, new: &DistributedLockStatus) -> Vec<LockEvent> {
    let mut events = Vec::new();
    events.extend(readiness_changed(old, new));
    events.extend(handover_ended(old, new));
    events.extend(placement_moved(old, new));
    // Holders that are merely out of sight have not released.
    if new.condition("Held").is_some_and(|held| held.status != "Unknown") {
        events.extend(holders_only_in(old, new).map(|holder| about_holder(holder, "Released", "no longer holds")));
        events.extend(holders_only_in(new, old).map(|holder| about_holder(holder, "Granted", "holds")));
    }
    events.extend(placement_explained(old, new));
    events.truncate(MAX_EVENTS);
    events
}

fn readiness_changed(old: &DistributedLockStatus, new: &DistributedLockStatus) -> Option<LockEvent> {
    let ready = new.condition("Ready")?;
    // A new lock that is ready at once is no news.
    let reason_before = old.condition("Ready").map_or("Defined", |ready| &ready.reason);
    if ready.reason == reason_before {
        return None;
    }
    let severity = match ready.reason.as_str() {
        "Defined" | "Settling" => Severity::Normal,
        _ => Severity::Warning,
    };
    Some(LockEvent { severity, reason: ready.reason.clone(), text: ready.message.clone(), contender: None })
}

fn handover_ended(old: &DistributedLockStatus, new: &DistributedLockStatus) -> Option<LockEvent> {
    let handover = new.handover.as_ref()?;
    if handover.outcome == Outcome::InProgress || old.handover == new.handover {
        return None;
    }
    let severity = if handover.outcome == Outcome::Refused { Severity::Warning } else { Severity::Normal };
    Some(LockEvent { severity, reason: handover.reason.clone(), text: handover.message.clone(), contender: None })
}

fn placement_moved(old: &DistributedLockStatus, new: &DistributedLockStatus) -> Option<LockEvent> {
    let last_move = new.placement.as_ref()?.last_move.as_ref()?;
    if old.placement.as_ref().and_then(|old| old.last_move.as_ref()) == Some(last_move) {
        return None;
    }
    Some(explaining(last_move, &last_move.reason))
}

/// One Event for the holder and one for the next in line, when either is another or has another reason.
fn placement_explained(old: &DistributedLockStatus, new: &DistributedLockStatus) -> Vec<LockEvent> {
    let (old, new) = (old.placement.clone().unwrap_or_default(), new.placement.clone().unwrap_or_default());
    let mut events = Vec::new();
    for (reason, old, new) in [("Placed", old.holder, new.holder), ("NextInLine", old.next, new.next)] {
        let Some(new) = new.filter(|new| new.reason != LEAVING && new.reason != REORDERING) else { continue };
        if old.is_none_or(|old| old.name != new.name || old.reason != new.reason) {
            events.push(explaining(&new, reason));
        }
    }
    events
}

fn explaining(explanation: &Explanation, reason: &str) -> LockEvent {
    LockEvent {
        severity: if explanation.reason == NODES_UNKNOWN { Severity::Warning } else { Severity::Normal },
        reason: reason.into(),
        text: explanation.message.clone(),
        contender: Some(explanation.name.clone()),
    }
}

fn holders_only_in<'a>(
    one: &'a DistributedLockStatus,
    other: &'a DistributedLockStatus,
) -> impl Iterator<Item = &'a Contender> {
    one.holders.iter().filter(|holder| other.holders.iter().all(|each| each.token != holder.token))
}

fn about_holder(Contender { name, token, .. }: &Contender, reason: &str, verb: &str) -> LockEvent {
    LockEvent {
        severity: Severity::Normal,
        reason: reason.into(),
        text: format!("{name} {verb} the lock, with token {token}"),
        contender: Some(name.clone()),
    }
}
