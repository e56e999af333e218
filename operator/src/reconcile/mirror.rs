//! Keeps each pod's role label, gate and deletion cost true to the queue.

use std::time::Duration;

use futures::future::join_all;
use kube::Api;
use kube::api::Patch;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::pod::{Pod, Standing, WatchedPod};
use super::roles::{self, Step, Turn};
use super::table::Entry;
use super::view::View;
use super::{Context, Write};
use crate::api::{self, Retry};

/// From the old holder's patch to the new one's. If the second comes before the EndpointSlice controller has seen its
/// own write for the first, it gives up and tries again only after a second.
const SLICE_SETTLES: Duration = Duration::from_millis(100);

type Views = watch::Receiver<Option<View>>;

pub async fn run(context: &Context, entry: &Entry, mut views: Views) {
    let (mut pods, mut retry) = (entry.pods.subscribe(), Retry::default());
    // A promotion waits only once, or a busy semaphore's demotions would keep it waiting for ever.
    let (mut settled_at, mut waited) = (Instant::now(), false);
    loop {
        let step = roles::next(&pods.borrow_and_update(), views.borrow_and_update().as_ref());
        let Some(Step { turn, patches }) = step else {
            waited = false;
            tokio::select! { _ = views.changed() => {}, _ = pods.changed() => {} }
            continue;
        };
        if turn == Turn::Promote && !waited && settled_at > Instant::now() {
            sleep_until(settled_at).await;
            waited = true;
            continue;
        }
        let kind = if turn == Turn::Rest { Write::Standby } else { Write::Holder };
        let results = join_all(patches.iter().map(|due| tell(context, entry, views.clone(), kind, due))).await;
        match turn {
            Turn::Demote => settled_at = Instant::now() + SLICE_SETTLES,
            Turn::Promote | Turn::Rest => waited = false,
        }
        match results.into_iter().find_map(Result::err) {
            None => retry.succeeded(),
            Some(error) => {
                let pause = retry.failed(&format!("set the role of a pod of {}", entry.lock), &error);
                let _ = tokio::time::timeout(pause, views.changed()).await;
            }
        }
    }
}

/// Sends one patch, unless the queue has outdated it by its turn, which may be long after it was planned.
async fn tell(
    context: &Context,
    entry: &Entry,
    mut views: Views,
    kind: Write,
    due: &(String, Standing),
) -> Result<(), api::Error> {
    let is_due = |view: &Option<View>| {
        roles::next(&entry.pods.borrow(), view.as_ref()).is_some_and(|step| step.patches.contains(due))
    };
    // It was planned from the view that `views` has seen, so only a later one can outdate it.
    let outdated = async { while views.changed().await.is_ok() && is_due(&views.borrow()) {} };
    let Some(_turn) = context.lanes.turn_unless(kind, outdated).await else { return Ok(()) };
    let (uid, standing) = (&due.0, due.1);
    let Some(pod) = entry.pods.borrow().get(uid).cloned() else { return Ok(()) };
    let api = Api::namespaced(context.client.clone(), entry.lock.namespace());
    let result = context.send(kind, patch(&api, uid, &pod, standing)).await;
    entry.pods.send_modify(|pods| match (&result, pods.get_mut(uid)) {
        (_, None) => {}
        (Ok(patched), Some(known)) => {
            known.doubtful = false;
            if api::version(patched) >= known.version {
                *known = patched.slim();
            }
        }
        (Err(error), Some(_)) if error.is_not_found() => _ = pods.remove(uid),
        (Err(_), Some(known)) => known.doubtful |= standing == Standing::Granted,
    });
    match result {
        Err(error) if !error.is_not_found() => Err(error),
        _ => Ok(()),
    }
}

/// The status subresource takes labels too, so a handover costs one write a pod, and label and gate change together.
pub async fn patch(api: &Api<WatchedPod>, uid: &str, pod: &Pod, standing: Standing) -> kube::Result<WatchedPod> {
    let (params, mut pod) = (api::patching(), pod.clone());
    if !pod.gate_shows(standing) {
        let patched = api.patch_status(&pod.name, &params, &Patch::Strategic(pod.patch(uid, standing))).await?;
        pod = patched.slim();
        if pod.shows(standing) {
            return Ok(patched);
        }
    }
    api.patch(&pod.name, &params, &Patch::Strategic(pod.patch(uid, standing))).await
}
