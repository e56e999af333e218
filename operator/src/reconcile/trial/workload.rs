//! Reads what a trial needs from the workload of each unproven revision. Nothing is read once all are proven.

use std::time::Duration;

use kube::api::{ApiResource, DynamicObject, GroupVersionKind};
use kube::{Api, ResourceExt};
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::timeout;

use super::facts::{Workload, Workloads};
use super::plan::Records;
use super::stateful_set;
use crate::cluster::api::{self, Retry, call};
use crate::reconcile::context::Context;
use crate::reconcile::watched::objects::LockObjects;
use crate::reconcile::watched::trial_record::{Owner, Revision, TrialStage};

/// A watch would need the right to list every workload, and bring them all.
const POLL: Duration = Duration::from_secs(2);
/// On a Deployment, and on each of its ReplicaSets.
const DEPLOYMENT_REVISION: &str = "deployment.kubernetes.io/revision";

pub async fn run(
    context: &Context,
    objects: &LockObjects,
    mut records: watch::Receiver<Records>,
    workloads: &watch::Sender<Workloads>,
) {
    let mut retry = Retry::default();
    loop {
        let revisions = unproven(&records.borrow_and_update());
        workloads.send_modify(|workloads| workloads.retain(|revision, _| revisions.contains(revision)));
        for revision in &revisions {
            match Box::pin(read(context, objects, revision)).await {
                Ok(workload) => {
                    retry.succeeded();
                    workloads.send_if_modified(|all| all.insert(revision.clone(), workload) != Some(workload));
                }
                Err(error) => {
                    retry.failed(&format!("look after the rollout of {}", revision.owner.name), &error);
                }
            }
        }
        let changed = async {
            let _ = records.wait_for(|records| unproven(records) != revisions).await;
        };
        if revisions.is_empty() {
            changed.await;
        } else {
            let _ = timeout(POLL, changed).await;
        }
    }
}

fn unproven(records: &Records) -> Vec<Revision> {
    records
        .iter()
        .filter(|(_, record)| record.stage != TrialStage::Proven)
        .map(|(revision, _)| revision.clone())
        .collect()
}

async fn read(context: &Context, objects: &LockObjects, revision: &Revision) -> Result<Workload, api::Error> {
    let Owner { api_version, kind, name, uid } = &revision.owner;
    if api_version != "apps/v1" || !["ReplicaSet", "StatefulSet", "DaemonSet"].contains(&kind.as_str()) {
        return Ok(Workload::default());
    }
    let get = async |kind: &str, name: &str| {
        let resource = ApiResource::from_gvk(&GroupVersionKind::gvk("apps", "v1", kind));
        let api = Api::<DynamicObject>::namespaced_with(context.client.clone(), objects.lock.namespace(), &resource);
        call(api.get_opt(name)).await
    };
    // Before the read, so that no pod is judged by a StatefulSet that is older than itself.
    let unready_pods = stateful_set::unready_pods(&objects.pods.borrow(), revision);
    let Some(owner) = get(kind, name).await?.filter(|owner| owner.uid().as_ref() == Some(uid)) else {
        return Ok(Workload::default());
    };
    if kind == "StatefulSet" {
        stateful_set::end_outdated_pods(context, objects, &owner, revision, &unready_pods).await?;
    }
    let mut is_outdated = false;
    if let Some(parent) = owner.owner_references().iter().find(|parent| parent.kind == "Deployment")
        && let Some(deployment) = get("Deployment", &parent.name).await?
    {
        let number = |of: &DynamicObject| of.annotations().get(DEPLOYMENT_REVISION)?.parse::<u64>().ok();
        is_outdated = number(&owner) < number(&deployment);
    }
    let seconds = owner.data.pointer("/spec/minReadySeconds").and_then(Value::as_u64).unwrap_or(0);
    Ok(Workload { min_ready: Duration::from_secs(seconds), is_outdated })
}
