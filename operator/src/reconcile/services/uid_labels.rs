//! Labels a lock's pods with their own UIDs while a Service follows it, and always corrects a label that is wrong.

use futures::future::join_all;
use kube::Api;
use kube::api::Patch;
use serde_json::json;

use crate::cluster::api::{self, Retry};
use crate::names::POD_UID;
use crate::reconcile::context::Context;
use crate::reconcile::context::write_limiter::WriteKind;
use crate::reconcile::roles::plan::holding_pods;
use crate::reconcile::watched::objects::LockObjects;
use crate::reconcile::watched::pod::{Pod, UidLabel, WatchedPod};
use crate::reconcile::watched::pods::Pods;
use crate::reconcile::watched::view::Views;

/// The most patches between two looks at the queue.
const BATCH_SIZE: usize = 8;

pub async fn run(context: &Context, objects: &LockObjects, views: Views) {
    let (mut services, mut pods) = (objects.services.subscribe(), objects.pods.subscribe());
    let mut retry = Retry::default();
    loop {
        services.mark_unchanged();
        pods.mark_unchanged();
        let (kind, uids) = next_batch(objects, &views);
        if uids.is_empty() {
            tokio::select! { _ = services.changed() => {}, _ = pods.changed() => {} }
            continue;
        }
        let results = join_all(uids.iter().map(|uid| label(context, objects, kind, uid))).await;
        match results.into_iter().find_map(Result::err) {
            None => retry.succeeded(),
            Some(error) => tokio::time::sleep(retry.failed(&format!("label a pod of {}", objects.lock), &error)).await,
        }
    }
}

/// Holders and wrong labels come first, and do not wait behind the writes for standbys.
fn next_batch(objects: &LockObjects, views: &Views) -> (WriteKind, Vec<String>) {
    let (pods, view) = (objects.pods.borrow(), views.borrow());
    let mut urgent = Vec::from_iter(pods.with_uid_label(UidLabel::Wrong).take(BATCH_SIZE).map(String::from));
    let mut missing = pods.with_uid_label(UidLabel::Missing).peekable();
    if objects.services.borrow().is_empty() || missing.peek().is_none() {
        return (WriteKind::Holder, urgent);
    }
    let holders = view.iter().flat_map(|view| holding_pods(&pods, view)).map(|holding| holding.uid);
    let unlabelled = holders.filter(|uid| pods.get(uid).is_some_and(|pod| pod.uid_label == UidLabel::Missing));
    urgent.extend(unlabelled.take(BATCH_SIZE).map(String::from));
    if urgent.is_empty() {
        (WriteKind::Standby, missing.take(BATCH_SIZE).map(String::from).collect())
    } else {
        (WriteKind::Holder, urgent)
    }
}

async fn label(context: &Context, objects: &LockObjects, kind: WriteKind, uid: &str) -> anyhow::Result<()> {
    let _slot = context.limiter.slot(kind).await;
    let Some(name) = objects.pods.borrow().get(uid).map(|pod| pod.name.clone()) else { return Ok(()) };
    let api = Api::<WatchedPod>::namespaced(context.client.clone(), objects.lock.namespace());
    // The UID makes it fail on a later pod of the same name.
    let patch = Patch::Merge(json!({"metadata": {"uid": uid, "labels": {POD_UID: uid}}}));
    let answer = context.send(kind, api.patch(&name, &api::patching(), &patch)).await.map(|patched| patched.summary());
    let mut result = Ok(());
    objects.pods.send_if_modified(|pods| {
        result = record_answer(pods, uid, answer);
        result.is_ok()
    });
    result
}

/// Updates what is known of the pod, so that the next batch need not wait for the watch.
fn record_answer(pods: &mut Pods, uid: &str, answer: Result<Pod, api::Error>) -> anyhow::Result<()> {
    let patched = match answer {
        Err(error) if error.is_not_found() => {
            pods.remove(uid);
            return Ok(());
        }
        answer => answer?,
    };
    anyhow::ensure!(patched.uid_label == UidLabel::Own, "an admission webhook removes its label {POD_UID}");
    if let Some(known) = pods.get(uid).filter(|known| known.version < patched.version) {
        pods.insert(uid.into(), Pod { promotion_unconfirmed: known.promotion_unconfirmed, ..patched });
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the patch counts as a failure, and how many pods are still to be labelled.
    fn after_refusal(code: u16) -> (bool, usize) {
        let pod = json!({"metadata": {"name": "a", "uid": "1", "labels": {POD_UID: "2"}}});
        let mut pods = Pods::default();
        pods.insert("1".into(), serde_json::from_value::<WatchedPod>(pod).unwrap().summary());
        let result = record_answer(&mut pods, "1", Err(api::Error::Refused { code, message: String::new() }));
        (result.is_err(), pods.with_uid_label(UidLabel::Wrong).count())
    }

    #[test]
    fn a_deleted_pod_is_not_tried_again_and_causes_no_pause() {
        assert_eq!(after_refusal(404), (false, 0));
        assert_eq!(after_refusal(500), (true, 1));
    }
}
