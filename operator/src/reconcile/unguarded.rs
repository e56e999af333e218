//! Ends each wrapped pod that has no sidecar, so that its controller makes one that has.
//!
//! The pod is given a deadline that has passed. Its kubelet then stops it with its usual grace, and reports it as failed
//! only once it has stopped. Had it been deleted, its replacement would start, and hold the lock, while it still worked.
//! No disruption budget holds a deadline up, and a pod that has no controller stays for its owner to make again.

use std::collections::HashSet;
use std::time::Duration;

use futures::future::join_all;
use k8s_openapi::api::core::v1::{ObjectReference, Pod as FullPod};
use k8s_openapi::api::events::v1::Event;
use kube::Api;
use kube::api::{DeleteParams, EvictParams, Patch, PostParams, Preconditions};
use serde_json::json;
use tokio::time::sleep;

use super::context::Context;
use super::context::write_limiter::WriteKind;
use super::events::{Severity, new_event};
use super::watched::objects::LockObjects;
use super::watched::pod::Unguarded;
use crate::cluster::api::{self, Retry};
use crate::names::RUN;

const REASON: &str = "Unguarded";
/// Between two rounds, so that nothing spins if the replacements have no sidecar either.
const PAUSE: Duration = Duration::from_secs(1);

struct Step {
    uid: String,
    name: String,
    version: u64,
    stage: Unguarded,
}

/// Never ends.
pub async fn run(context: &Context, objects: &LockObjects) {
    let mut pods = objects.pods.subscribe();
    // The watch may be slower than a round.
    let mut taken = HashSet::<(String, Unguarded)>::new();
    let mut retry = Retry::default();
    loop {
        let steps = {
            let pods = pods.borrow_and_update();
            taken.retain(|(uid, _)| pods.get(uid).is_some());
            let steps = pods.unguarded().map(|(uid, pod, stage)| Step {
                uid: uid.into(),
                name: pod.name.clone(),
                version: pod.version,
                stage,
            });
            Vec::from_iter(steps.filter(|step| !taken.contains(&(step.uid.clone(), step.stage))))
        };
        if steps.is_empty() {
            let _ = pods.changed().await;
            continue;
        }
        let results = join_all(steps.iter().map(|step| take(context, objects.lock.namespace(), step))).await;
        for (step, result) in steps.into_iter().zip(results) {
            match result {
                Ok(()) => _ = taken.insert((step.uid, step.stage)),
                Err(error) if error.is_not_found() || error.is_conflict() => {}
                Err(error) => _ = retry.failed(&format!("end the unguarded pod {}", step.name), &error),
            }
        }
        sleep(PAUSE).await;
    }
}

async fn take(context: &Context, namespace: &str, step: &Step) -> Result<(), api::Error> {
    let Step { uid, name, version, stage } = step;
    let (pods, params) = (Api::<FullPod>::namespaced(context.client.clone(), namespace), api::patching());
    match stage {
        Unguarded::Live => {
            let patch = Patch::Merge(json!({"metadata": {"uid": uid}, "spec": {"activeDeadlineSeconds": 1}}));
            context.write(WriteKind::Standby, || pods.patch(name, &params, &patch)).await?;
            tracing::warn!(namespace, pod = name, "ended a wrapped pod that has no sidecar");
            explain(context, namespace, step).await;
        }
        Unguarded::Unscheduled => {
            // The version makes this fail if the pod has been given a node.
            let status = json!({"phase": "Failed", "reason": REASON});
            let patch = Patch::Merge(json!({"metadata": {"resourceVersion": version.to_string()}, "status": status}));
            context.write(WriteKind::Standby, || pods.patch_status(name, &params, &patch)).await?;
        }
        Unguarded::Ended => {
            let only_this =
                DeleteParams::default().preconditions(Preconditions { uid: Some(uid.clone()), resource_version: None });
            let params = EvictParams { delete_options: Some(only_this), ..EvictParams::default() };
            context.write(WriteKind::Standby, || pods.evict(name, &params)).await?;
        }
    }
    Ok(())
}

/// The Event is on the pod, since its lock may not exist.
async fn explain(context: &Context, namespace: &str, Step { uid, name, .. }: &Step) {
    let pod = ObjectReference {
        api_version: Some("v1".into()),
        kind: Some("Pod".into()),
        namespace: Some(namespace.into()),
        name: Some(name.clone()),
        uid: Some(uid.clone()),
        ..ObjectReference::default()
    };
    let text = format!(
        "{name} has {RUN} but no sidecar, so its command runs without the lock, and zklock is stopping it: \
         unless a controller replaces it, create it again"
    );
    let event = new_event(context, pod, Severity::Warning, "Stop", REASON, &text);
    let (events, params) = (Api::<Event>::namespaced(context.client.clone(), namespace), PostParams::default());
    if let Err(error) = context.write(WriteKind::Event, || events.create(&params, &event)).await {
        tracing::warn!(%error, namespace, pod = name, "dropped an Event");
    }
}
