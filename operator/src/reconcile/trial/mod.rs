//! `zklock.dev/readiness: proven`: a revision's pods are unready until one of them has run under the lock.
//!
//! ```text
//!  pods, view ─► plan, judge ─► Records ─┬─► gate_sync ─► each pod's gate, and its copy of the record
//!                  ▲      │              ├─► Events
//!                  │      │              └─► workload ─┐
//!                  └──────┼──────── Workloads ─────────┘
//!                         └─► TrialOrder, unproven pods ─► lock_reconciler
//! ```
//!
//! A trial only asks contenders to go to the back of the queue, as a transfer does, so it cannot make two holders.

mod facts;
mod judge;
mod plan;
mod stateful_set;
mod sync;
#[cfg(test)]
mod tests;
mod workload;

use std::time::Duration;

use facts::Facts;
use k8s_openapi::jiff::Timestamp;
use plan::Records;
use tokio::sync::{mpsc, watch};
use tokio::time::sleep;
use workload::Workloads;

use super::context::Context;
use super::events::{self, LockEvent, Severity};
use super::watched::objects::LockObjects;
use super::watched::trial_record::{Condition, Record, Stage, TRIES};
use super::watched::view::Views;

/// How often the clock is looked at while a revision is unproven.
const TICK: Duration = Duration::from_millis(250);
/// A plan looks at every gated pod, so one serves all the changes of this long.
const PLAN_GAP: Duration = Duration::from_millis(10);
/// With many pods the plans are further apart, so that a rollout's work does not grow with the square of its pods.
const PLAN_GAP_PER_POD: Duration = Duration::from_micros(50);
/// Further Events are dropped while this many wait to be written.
const EVENT_BACKLOG: usize = 16;

/// Never ends.
pub async fn run(context: &Context, objects: &LockObjects, views: Views) {
    let _ = objects.pods.subscribe().wait_for(|pods| pods.gated().next().is_some()).await;
    // Boxed, so that the locks that never have a trial do not pay for its state.
    Box::pin(async {
        let records = watch::Sender::new(Records::new());
        let workloads = watch::Sender::new(Workloads::new());
        let (events, unwritten) = mpsc::channel(EVENT_BACKLOG);
        tokio::join!(
            decide(objects, views, workloads.subscribe(), &records, events),
            sync::run(context, objects, records.subscribe()),
            workload::run(context, objects, records.subscribe(), &workloads),
            write_events(context, objects, unwritten),
        );
    })
    .await;
}

/// It writes nothing itself, so a slow API server does not keep the lock with a pod that has failed.
async fn decide(
    objects: &LockObjects,
    mut views: Views,
    mut workloads: watch::Receiver<Workloads>,
    records: &watch::Sender<Records>,
    events: mpsc::Sender<LockEvent>,
) {
    let mut pods = objects.pods.subscribe();
    loop {
        {
            let (pods, view) = (pods.borrow_and_update(), views.borrow_and_update());
            let workloads = workloads.borrow_and_update();
            let mut next = plan::current_records(&records.borrow(), &pods);
            let facts = view.as_ref().and_then(|view| Facts::gather(Timestamp::now(), &pods, view, &workloads));
            if let Some(facts) = facts {
                let before = next;
                next = plan::advance(&before, &facts);
                for event in next.iter().filter_map(|(revision, record)| event(&before[revision], record)) {
                    let _ = events.try_send(event);
                }
                publish(&objects.trial, plan::order(&next, &facts));
            }
            publish(&objects.unproven, plan::unproven_pods(&next, &pods));
            publish(records, next);
        }
        pause(objects).await;
        let has_unproven = !objects.unproven.borrow().is_empty();
        tokio::select! {
            _ = pods.changed() => {}
            _ = views.changed() => {}
            _ = workloads.changed() => {}
            () = sleep(TICK), if has_unproven => {}
        }
    }
}

async fn pause(objects: &LockObjects) {
    let count = objects.pods.borrow().gated().count();
    sleep(PLAN_GAP.max(PLAN_GAP_PER_POD * count as u32)).await;
}

fn publish<T: PartialEq>(channel: &watch::Sender<T>, value: T) {
    if *channel.borrow() != value {
        channel.send_replace(value);
    }
}

/// The Event that a record's step is worth. A revision that is out of tries may crash for days, and gets no more.
fn event(before: &Record, after: &Record) -> Option<LockEvent> {
    let Condition { reason, message, .. } = after.condition();
    let (severity, pod, text) = match (&before.stage, &after.stage) {
        (_, Stage::Waiting(Some(trial))) if after.failures > before.failures && after.failures <= TRIES => {
            (Severity::Warning, &trial.pod, message)
        }
        (Stage::Waiting(_), Stage::Called(trial) | Stage::Running(trial)) if !after.is_out_of_tries() => {
            (Severity::Normal, &trial.pod, message)
        }
        (Stage::Running(trial), Stage::Probation(_)) => (Severity::Normal, &trial.pod, message),
        (Stage::Waiting(Some(trial)) | Stage::Running(trial) | Stage::Probation(trial), Stage::Proven) => {
            (Severity::Normal, &trial.pod, format!("{} has proven its revision", trial.pod))
        }
        _ => return None,
    };
    Some(LockEvent { severity, reason, text, contender: Some(pod.clone()) })
}

async fn write_events(context: &Context, objects: &LockObjects, mut unwritten: mpsc::Receiver<LockEvent>) {
    while let Some(event) = unwritten.recv().await {
        let lock_uid = objects.resource.borrow().as_ref().map(|resource| resource.uid.clone());
        if let Some(lock_uid) = lock_uid {
            events::record(context, objects, &lock_uid, vec![event]).await;
        }
    }
}
