//! Copies each revision's record to its pods, and opens or closes their gate by it.

use std::collections::HashMap;

use futures::future::join_all;
use kube::Api;
use kube::api::Patch;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::sleep;

use super::pace::pause;
use super::plan::Records;
use crate::cluster::api::{self, Retry};
use crate::names::{PROVEN, TRIAL_RECORD};
use crate::reconcile::context::Context;
use crate::reconcile::context::write_limiter::WriteKind;
use crate::reconcile::watched::objects::LockObjects;
use crate::reconcile::watched::pod::{ProvingPod, WatchedPod, condition_patch};
use crate::reconcile::watched::pods::Pods;
use crate::reconcile::watched::trial_record::Record;

/// The most writes between two looks at the records.
const BATCH_SIZE: usize = 16;

struct Change {
    uid: String,
    name: String,
    /// A strategic merge patch.
    patch: Value,
}

/// By UID, the version that each pod's last write gave it, until the watch has caught up.
type Written = HashMap<String, u64>;

pub async fn run(context: &Context, objects: &LockObjects, mut records: watch::Receiver<Records>) {
    let mut pods = objects.pods.subscribe();
    let mut written = Written::new();
    let mut retry = Retry::default();
    loop {
        let changes = next_batch(&pods.borrow_and_update(), &records.borrow_and_update(), &mut written);
        if changes.is_empty() {
            pause(objects).await;
            tokio::select! { _ = records.changed() => {}, _ = pods.changed() => {} }
            continue;
        }
        let results = join_all(changes.iter().map(|change| apply(context, objects, change))).await;
        let mut failure = None;
        for (change, result) in changes.into_iter().zip(results) {
            match result {
                Ok(version) => {
                    written.insert(change.uid, version);
                }
                Err(error) if error.is_not_found() => {
                    written.insert(change.uid, u64::MAX);
                }
                Err(error) => failure = Some(error),
            }
        }
        match failure {
            None => retry.succeeded(),
            Some(error) => sleep(retry.failed(&format!("set {PROVEN} on a pod of {}", objects.lock), &error)).await,
        }
    }
}

fn next_batch(pods: &Pods, records: &Records, written: &mut Written) -> Vec<Change> {
    written.retain(|uid, version| pods.get(uid).is_some_and(|pod| pod.version < *version));
    let staying = pods.proving().filter(|(uid, _, proving)| !proving.is_leaving && !written.contains_key(*uid));
    let changes = staying.filter_map(|(uid, pod, proving)| {
        let patch = needed_patch(uid, proving, records.get(&proving.revision)?)?;
        Some(Change { uid: uid.to_owned(), name: pod.name.clone(), patch })
    });
    changes.take(BATCH_SIZE).collect()
}

fn needed_patch(uid: &str, pod: &ProvingPod, record: &Record) -> Option<Value> {
    let wanted = record.condition();
    let shows_it = pod.condition.as_ref() == Some(&wanted);
    if shows_it && pod.record.as_ref() == Some(record) {
        return None;
    }
    let mut patch = json!({"metadata": {"uid": uid, "annotations": {TRIAL_RECORD: json!(record).to_string()}}});
    if !shows_it {
        let was_true = pod.condition.as_ref().map(|shown| shown.is_true);
        patch["status"] = condition_patch(PROVEN, was_true, wanted.is_true, &wanted.reason, &wanted.message);
    }
    Some(patch)
}

/// Returns the pod's new version. The status subresource takes annotations too, so gate and record change together.
async fn apply(context: &Context, objects: &LockObjects, change: &Change) -> Result<u64, api::Error> {
    let api = Api::<WatchedPod>::namespaced(context.client.clone(), objects.lock.namespace());
    let (params, patch) = (api::patching(), Patch::Strategic(&change.patch));
    let request = || async {
        if change.patch["status"].is_null() {
            api.patch(&change.name, &params, &patch).await
        } else {
            api.patch_status(&change.name, &params, &patch).await
        }
    };
    Ok(api::version(&context.write(WriteKind::Standby, request).await?))
}
