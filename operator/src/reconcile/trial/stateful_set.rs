//! Lets a StatefulSet leave a revision that failed its trials.
//!
//! Under `OrderedReady` its controller does nothing while a pod is unready, not even replace that pod after an undo or
//! a fix. It does replace a pod that has failed. So the pod is given a deadline that has passed, and the kubelet stops it.

use kube::Api;
use kube::api::{DynamicObject, Patch};
use serde_json::json;

use crate::cluster::api;
use crate::reconcile::context::Context;
use crate::reconcile::context::write_limiter::WriteKind;
use crate::reconcile::watched::objects::LockObjects;
use crate::reconcile::watched::pod::WatchedPod;
use crate::reconcile::watched::pods::Pods;
use crate::reconcile::watched::trial_record::Revision;

pub struct UnreadyPod {
    name: String,
    uid: String,
}

/// The pods of the revision whose gate is closed.
pub fn unready_pods(pods: &Pods, revision: &Revision) -> Vec<UnreadyPod> {
    let unready = pods.proving().filter(|(_, _, pod)| {
        pod.revision == *revision && !pod.is_leaving && pod.condition.as_ref().is_some_and(|gate| !gate.is_true)
    });
    unready.map(|(uid, pod, _)| UnreadyPod { name: pod.name.clone(), uid: uid.to_owned() }).collect()
}

pub async fn end_outdated_pods(
    context: &Context,
    objects: &LockObjects,
    set: &DynamicObject,
    revision: &Revision,
    pods: &[UnreadyPod],
) -> Result<(), api::Error> {
    let Some(hash) = &revision.hash else { return Ok(()) };
    let api = Api::<WatchedPod>::namespaced(context.client.clone(), objects.lock.namespace());
    for UnreadyPod { name, uid } in pods.iter().filter(|pod| blocks_own_replacement(set, hash, &pod.name)) {
        let patch = Patch::Merge(json!({"metadata": {"uid": uid}, "spec": {"activeDeadlineSeconds": 1}}));
        let params = api::patching();
        context.write(WriteKind::Standby, || api.patch(name, &params, &patch)).await?;
        tracing::info!(lock = %objects.lock, pod = name, "ended an unproven pod that its StatefulSet has outdated");
    }
    Ok(())
}

/// Whether the StatefulSet would replace this unready pod of the revision `hash`, if only it were Ready.
fn blocks_own_replacement(set: &DynamicObject, hash: &str, pod: &str) -> bool {
    let (spec, status) = (&set.data["spec"], &set.data["status"]);
    let Some(ordinal) = pod.rsplit('-').next().and_then(|text| text.parse::<i64>().ok()) else { return false };
    let first = spec["ordinals"]["start"].as_i64().unwrap_or(0);
    let partition = spec["updateStrategy"]["rollingUpdate"]["partition"].as_i64().unwrap_or(0);
    spec["podManagementPolicy"] == "OrderedReady"
        && spec["updateStrategy"]["type"] == "RollingUpdate"
        && ordinal >= first + partition
        && status["observedGeneration"].as_i64() == set.metadata.generation
        && status["updateRevision"].as_str().is_some_and(|wanted| wanted != hash)
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    fn blocks(change: Value) -> bool {
        let mut set = json!({
            "metadata": {"generation": 3},
            "spec": {"podManagementPolicy": "OrderedReady", "updateStrategy": {"type": "RollingUpdate"}},
            "status": {"observedGeneration": 3, "updateRevision": "web-good"},
        });
        json_patch::merge(&mut set, &change);
        blocks_own_replacement(&serde_json::from_value(set).unwrap(), "web-broken", "web-2")
    }

    #[test]
    fn a_pod_is_ended_only_if_its_stateful_set_wants_another_revision_in_its_place_and_cannot_get_it() {
        let partition = |at: u32| json!({"spec": {"updateStrategy": {"rollingUpdate": {"partition": at}}}});
        assert!(blocks(json!({})));
        assert!(blocks(partition(2)));
        for change in [
            partition(3),
            json!({"spec": {"ordinals": {"start": 2}, "updateStrategy": {"rollingUpdate": {"partition": 1}}}}),
            json!({"spec": {"updateStrategy": {"type": "OnDelete"}}}),
            json!({"spec": {"podManagementPolicy": "Parallel"}}),
            json!({"status": {"updateRevision": "web-broken"}}),
            json!({"status": {"observedGeneration": 2}}),
        ] {
            assert!(!blocks(change.clone()), "{change}");
        }
    }
}
