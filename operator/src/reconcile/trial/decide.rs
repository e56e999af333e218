//! Runs `plan` at each change, and publishes what it decides.

use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use tokio::sync::{mpsc, watch};
use tokio::time::sleep;

use super::events::event;
use super::facts::{Facts, Workloads};
use super::pace::pause;
use super::plan::{self, Records};
use crate::reconcile::events::LockEvent;
use crate::reconcile::watched::objects::LockObjects;
use crate::reconcile::watched::trial_order::TrialRequest;
use crate::reconcile::watched::view::Views;

/// How often the clock is looked at while a revision is unproven.
const TICK: Duration = Duration::from_millis(250);

/// It writes nothing itself, so a slow API server does not keep the lock with a pod that has failed.
pub async fn run(
    objects: &LockObjects,
    mut views: Views,
    mut workloads: watch::Receiver<Workloads>,
    records: &watch::Sender<Records>,
    request: &watch::Sender<TrialRequest>,
    events: mpsc::Sender<LockEvent>,
) {
    let mut pods = objects.pods.subscribe();
    loop {
        {
            let (pods, view) = (pods.borrow_and_update(), views.borrow_and_update());
            let workloads = workloads.borrow_and_update();
            let mut next = plan::current_records(&records.borrow(), &pods);
            let facts = view.as_ref().and_then(|view| Facts::gather(Timestamp::now(), &pods, view, &workloads));
            // The last order stands while the queue cannot be read.
            let mut order = request.borrow().order.clone();
            if let Some(facts) = facts {
                let before = next;
                next = plan::advance(&before, &facts);
                for event in next.iter().filter_map(|(revision, record)| event(&before[revision], record)) {
                    let _ = events.try_send(event);
                }
                order = plan::order(&next, &facts);
            }
            publish(request, TrialRequest { order, unproven: plan::unproven_pods(&next, &pods) });
            publish(records, next);
        }
        pause(objects).await;
        let has_unproven = !request.borrow().unproven.is_empty();
        tokio::select! {
            _ = pods.changed() => {}
            _ = views.changed() => {}
            _ = workloads.changed() => {}
            () = sleep(TICK), if has_unproven => {}
        }
    }
}

fn publish<T: PartialEq>(channel: &watch::Sender<T>, value: T) {
    if *channel.borrow() != value {
        channel.send_replace(value);
    }
}
