//! `zklock.dev/readiness: proven`: a revision's pods are unready until one of them has run under the lock.
//!
//! ```text
//!  View, pods ─► decide: facts, plan, judge ─┬─► TrialRequest ─► placement
//!                  ▲                         ├─► events
//!                  │                         └─► Records ─┬─► sync ─► each pod's gate, and its copy of the record
//!                  └────────── Workloads ◄── workload ◄───┘
//! ```
//!
//! A trial only asks contenders to go to the back of the queue, as a transfer does, so it cannot make two holders.

mod decide;
mod events;
mod facts;
mod judge;
mod pace;
mod plan;
mod stateful_set;
mod sync;
#[cfg(test)]
mod tests;
mod workload;

use facts::Workloads;
use plan::Records;
use tokio::sync::{mpsc, watch};

use super::context::Context;
use super::watched::objects::LockObjects;
use super::watched::trial_order::TrialRequest;
use super::watched::view::Views;

/// Further Events are dropped while this many wait to be written.
const EVENT_BACKLOG: usize = 16;

/// Never ends.
pub async fn run(context: &Context, objects: &LockObjects, views: Views, request: &watch::Sender<TrialRequest>) {
    let _ = objects.pods.subscribe().wait_for(|pods| pods.proving().next().is_some()).await;
    // Boxed, so that the locks that never have a trial do not pay for its state.
    Box::pin(async {
        let records = watch::Sender::new(Records::new());
        let workloads = watch::Sender::new(Workloads::new());
        let (found, unwritten) = mpsc::channel(EVENT_BACKLOG);
        tokio::join!(
            decide::run(objects, views, workloads.subscribe(), &records, request, found),
            sync::run(context, objects, records.subscribe()),
            workload::run(context, objects, records.subscribe(), &workloads),
            events::run(context, objects, unwritten),
        );
    })
    .await;
}
