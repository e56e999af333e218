//! Keeps each pod's role label, gate and deletion cost true to the queue, by sending the patches that `plan` asks for.

use std::time::Duration;

use futures::future::join_all;
use kube::Api;
use kube::api::Patch;
use tokio::time::{Instant, sleep_until};

use super::plan::{self, Batch, ChangeKind, RoleChange};
use crate::cluster::api::{self, Retry};
use crate::reconcile::context::Context;
use crate::reconcile::context::write_limiter::WriteKind;
use crate::reconcile::watched::objects::LockObjects;
use crate::reconcile::watched::pod::{Pod, Role, WatchedPod};
use crate::reconcile::watched::pods::Pods;
use crate::reconcile::watched::view::{View, Views};

/// From the old holder's patch to the new one's. If the second comes before the EndpointSlice controller has seen its
/// own write for the first, it gives up and tries again only after a second.
const PROMOTION_DELAY: Duration = Duration::from_millis(100);

pub async fn run(context: &Context, objects: &LockObjects, mut views: Views) {
    let mut pods = objects.pods.subscribe();
    let mut retry = Retry::default();
    let mut promote_at = Instant::now();
    // A promotion waits only once, or a busy semaphore's demotions would keep it waiting for ever.
    let mut has_waited = false;
    loop {
        let batch = plan::next_batch(&pods.borrow_and_update(), views.borrow_and_update().as_ref());
        let Some(Batch { kind, changes }) = batch else {
            has_waited = false;
            tokio::select! { _ = views.changed() => {}, _ = pods.changed() => {} }
            continue;
        };
        if kind == ChangeKind::Promote && !has_waited && promote_at > Instant::now() {
            sleep_until(promote_at).await;
            has_waited = true;
            continue;
        }
        let write = if kind == ChangeKind::Standbys { WriteKind::Standby } else { WriteKind::Holder };
        let results =
            join_all(changes.iter().map(|change| apply(context, objects, views.clone(), write, change))).await;
        match kind {
            ChangeKind::Demote => promote_at = Instant::now() + PROMOTION_DELAY,
            ChangeKind::Promote | ChangeKind::Standbys => has_waited = false,
        }
        match results.into_iter().find_map(Result::err) {
            None => retry.succeeded(),
            Some(error) => {
                let pause = retry.failed(&format!("set the role of a pod of {}", objects.lock), &error);
                let _ = tokio::time::timeout(pause, views.changed()).await;
            }
        }
    }
}

/// Sends one change, unless the queue outdates it while it waits for a slot, which may take long.
async fn apply(
    context: &Context,
    objects: &LockObjects,
    mut views: Views,
    kind: WriteKind,
    change: &RoleChange,
) -> Result<(), api::Error> {
    let is_due = |view: &Option<View>| {
        plan::next_batch(&objects.pods.borrow(), view.as_ref()).is_some_and(|batch| batch.changes.contains(change))
    };
    // It was planned from the view that `views` has seen, so only a later one can outdate it.
    let outdated = async { while views.changed().await.is_ok() && is_due(&views.borrow()) {} };
    let Some(_slot) = context.limiter.slot_unless(kind, outdated).await else { return Ok(()) };
    let Some(pod) = objects.pods.borrow().get(&change.uid).cloned() else { return Ok(()) };
    let api = Api::namespaced(context.client.clone(), objects.lock.namespace());
    let result = context.send(kind, set_role(&api, &change.uid, &pod, change.role)).await;
    objects.pods.send_modify(|pods| record_result(pods, change, &result));
    match result {
        Err(error) if !error.is_not_found() => Err(error),
        _ => Ok(()),
    }
}

/// Updates what is known of the pod, so that the next plan need not wait for the watch.
fn record_result(pods: &mut Pods, change: &RoleChange, result: &Result<WatchedPod, api::Error>) {
    let Some(mut pod) = pods.remove(&change.uid) else { return };
    match result {
        Ok(patched) if api::version(patched) >= pod.version => pod = patched.summary(),
        Ok(_) => pod.promotion_unconfirmed = false,
        Err(error) if error.is_not_found() => return,
        Err(_) if change.role == Role::Granted => pod.promotion_unconfirmed = true,
        Err(_) => {}
    }
    pods.insert(change.uid.clone(), pod);
}

/// The status subresource takes labels too, so a handover costs one write a pod, and label and gate change together.
pub async fn set_role(api: &Api<WatchedPod>, uid: &str, pod: &Pod, role: Role) -> kube::Result<WatchedPod> {
    let params = api::patching();
    let mut pod = pod.clone();
    if !pod.gate_shows(role) {
        let patched = api.patch_status(&pod.name, &params, &Patch::Strategic(pod.patch(uid, role))).await?;
        pod = patched.summary();
        if pod.shows(role) {
            return Ok(patched);
        }
    }
    api.patch(&pod.name, &params, &Patch::Strategic(pod.patch(uid, role))).await
}
