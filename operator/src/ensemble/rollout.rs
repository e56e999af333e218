//! Letting an upgrade cure servers that could never start, as after an install with a wrong image.
//!
//! Kubernetes replaces one pod and waits until it is Ready, which no server is without the others. So while none is
//! Ready, the outdated pods that are still Pending are deleted too.

use std::time::Duration;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{DeleteParams, ListParams, Preconditions};
use kube::{Api, ResourceExt};

use crate::cluster::api::{self, Retry, call};

const PERIOD: Duration = Duration::from_secs(5);

pub(super) async fn unblock(sets: Api<StatefulSet>, pods: Api<Pod>, statefulset: &str) {
    let mut retry = Retry::default();
    loop {
        match round(&sets, &pods, statefulset).await {
            Ok(()) => retry.succeeded(),
            Err(error) => _ = retry.failed("look for bundled servers that block a rollout", &error),
        }
        tokio::time::sleep(PERIOD).await;
    }
}

async fn round(sets: &Api<StatefulSet>, pods: &Api<Pod>, statefulset: &str) -> Result<(), api::Error> {
    let Some(set) = call(sets.get_opt(statefulset)).await? else { return Ok(()) };
    let Some(revision) = blocked_revision(&set) else { return Ok(()) };
    let outdated = format!("app.kubernetes.io/component=zookeeper,controller-revision-hash!={revision}");
    for pod in call(pods.list(&ListParams::default().labels(&outdated).fields("status.phase=Pending"))).await? {
        let is_ours = pod.owner_references().iter().any(|owner| Some(&owner.uid) == set.metadata.uid.as_ref());
        if is_ours && pod.metadata.deletion_timestamp.is_none() {
            let as_seen = Preconditions { uid: pod.uid(), resource_version: pod.resource_version() };
            call(pods.delete(&pod.name_any(), &DeleteParams::default().preconditions(as_seen))).await?;
            tracing::info!(pod = pod.name_any(), "deleted an outdated server that never started");
        }
    }
    Ok(())
}

/// The revision that the servers should have, while some lack it and none is Ready.
fn blocked_revision(set: &StatefulSet) -> Option<&String> {
    let status = set.status.as_ref()?;
    let is_blocked = status.observed_generation >= set.metadata.generation
        && status.ready_replicas.unwrap_or(0) == 0
        && status.updated_replicas.unwrap_or(0) < status.replicas;
    status.update_revision.as_ref().filter(|_| is_blocked)
}
