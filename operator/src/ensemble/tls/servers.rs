//! What the StatefulSet and its pods say of the servers, and how they are restarted.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{Pod, PodSpec, SecretVolumeSource};
use kube::ResourceExt;
use serde_json::{Value, json};

use super::secret;
use super::state::{Mode, Stage};

/// Annotation of the pod template. A new value makes Kubernetes restart the servers one by one.
const RESTART: &str = "zklock.dev/tls-step";

pub struct Servers(pub StatefulSet);

impl Servers {
    /// The stage to begin at, for a Secret that has none. `None` until the chart has made the servers wait for one.
    ///
    /// Servers that have only ever waited can begin anywhere. Otherwise some still run in plain text, and the others
    /// must be able to join them.
    pub fn first_stage(&self, mode: Mode, pods: &[Pod]) -> Option<Stage> {
        let status = self.0.status.as_ref()?;
        if mode == Mode::Off || !self.need_certificates() || !self.is_status_current() {
            return None;
        }
        let is_rolling = status.current_revision != status.update_revision;
        Some(if is_rolling && pods.iter().any(|pod| self.is_plain(pod)) { Stage::Accepting } else { mode.stage() })
    }

    /// Whether a new pod cannot start until the Secret is filled.
    pub fn need_certificates(&self) -> bool {
        self.volume().is_some_and(|volume| volume.optional != Some(true))
    }

    /// A server is ready only in a quorum.
    pub fn is_any_ready(&self) -> bool {
        self.0.status.as_ref().is_some_and(|status| status.ready_replicas > Some(0))
    }

    pub fn are_all_ready(&self) -> bool {
        let (Some(spec), Some(status)) = (&self.0.spec, &self.0.status) else { return false };
        status.ready_replicas == spec.replicas
    }

    pub fn owns(&self, pod: &Pod) -> bool {
        pod.owner_references().iter().any(|owner| Some(&owner.uid) == self.0.metadata.uid.as_ref())
    }

    /// Whether the pod has got past waiting for its certificates.
    pub fn had_certificates(&self, pod: &Pod) -> bool {
        let phase = pod.status.as_ref().and_then(|status| status.phase.as_deref());
        self.owns(pod) && !self.is_plain(pod) && phase.is_some_and(|phase| phase != "Pending")
    }

    /// Whether all are up to date and available. Kubernetes begins a new rollout even while one is away, which would
    /// cost the quorum.
    pub fn are_at_rest(&self) -> bool {
        let (Some(spec), Some(status)) = (&self.0.spec, &self.0.status) else { return false };
        let counts = [Some(status.replicas), status.updated_replicas, status.available_replicas];
        self.volume().is_some() && self.is_status_current() && counts == [spec.replicas; 3]
    }

    /// Whether the pod template has this mark.
    pub fn have(&self, restart: Option<&String>) -> bool {
        let mark = || self.0.spec.as_ref()?.template.metadata.as_ref()?.annotations.as_ref()?.get(RESTART);
        restart.is_none() || restart == mark()
    }

    /// A merge patch, which fails if the StatefulSet has changed since it was read.
    pub fn restart_patch(&self, restart: Option<&String>) -> Value {
        json!({
            "metadata": {"resourceVersion": self.0.metadata.resource_version},
            "spec": {"template": {"metadata": {"annotations": {RESTART: restart}}}},
        })
    }

    fn is_status_current(&self) -> bool {
        self.0.status.as_ref().is_some_and(|status| status.observed_generation >= self.0.metadata.generation)
    }

    /// Whether the pod is one of these servers, and can run without certificates.
    fn is_plain(&self, pod: &Pod) -> bool {
        let volume = pod.spec.as_ref().and_then(|spec| self.volume_of(spec));
        self.owns(pod) && volume.is_none_or(|volume| volume.optional == Some(true))
    }

    fn volume(&self) -> Option<&SecretVolumeSource> {
        self.volume_of(self.0.spec.as_ref()?.template.spec.as_ref()?)
    }

    fn volume_of<'a>(&self, pod: &'a PodSpec) -> Option<&'a SecretVolumeSource> {
        let name = secret::name(self.0.metadata.name.as_ref()?);
        let mut secrets = pod.volumes.as_ref()?.iter().filter_map(|volume| volume.secret.as_ref());
        secrets.find(|secret| secret.secret_name.as_ref() == Some(&name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn servers(volume: Value, changes: Value) -> Servers {
        let mut status = json!({
            "observedGeneration": 2, "currentRevision": "a", "updateRevision": "a",
            "replicas": 3, "updatedReplicas": 3, "availableReplicas": 3,
        });
        json_patch::merge(&mut status, &changes);
        let pod = json!({"containers": [], "volumes": [{"name": "tls", "secret": volume}]});
        let spec = json!({"replicas": 3, "selector": {}, "template": {"spec": pod}});
        let set = json!({"metadata": {"name": "zk", "uid": "ours", "generation": 2}, "spec": spec, "status": status});
        Servers(serde_json::from_value(set).unwrap())
    }

    #[test]
    fn only_servers_that_never_ran_in_plain_text_skip_the_stages() {
        let pod = |owner: &str, volume: Value| {
            let owner = json!({"apiVersion": "apps/v1", "kind": "StatefulSet", "name": "zk", "uid": owner});
            let spec = json!({"containers": [], "volumes": [{"name": "tls", "secret": volume}]});
            serde_json::from_value::<Pod>(json!({"metadata": {"ownerReferences": [owner]}, "spec": spec})).unwrap()
        };
        let needed = || json!({"secretName": "zk-tls"});
        let corrected = servers(needed(), json!({"updateRevision": "b"}));
        let never_ran = [pod("ours", needed()), pod("an earlier install's", Value::Null)];
        assert_eq!(corrected.first_stage(Mode::Required, &never_ran), Some(Stage::Required));

        let first = |volume, changes| servers(volume, changes).first_stage(Mode::Required, &[pod("ours", Value::Null)]);
        assert_eq!(first(needed(), json!({})), Some(Stage::Required));
        assert_eq!(first(needed(), json!({"updateRevision": "b"})), Some(Stage::Accepting));
        assert_eq!(first(needed(), json!({"observedGeneration": 1})), None);
        assert_eq!(first(json!({"secretName": "zk-tls", "optional": true}), json!({})), None);
        assert_eq!(first(Value::Null, json!({})), None);
    }

    #[test]
    fn only_a_pod_that_could_not_start_without_certificates_and_has_started_shows_that_they_were_lost() {
        let had = |owner: &str, optional: bool, phase: &str| {
            let owner = json!({"apiVersion": "apps/v1", "kind": "StatefulSet", "name": "zk", "uid": owner});
            let volume = json!({"name": "tls", "secret": {"secretName": "zk-tls", "optional": optional}});
            let spec = json!({"containers": [], "volumes": [volume]});
            let pod = json!({"metadata": {"ownerReferences": [owner]}, "spec": spec, "status": {"phase": phase}});
            servers(json!({"secretName": "zk-tls"}), json!({})).had_certificates(&serde_json::from_value(pod).unwrap())
        };
        assert!(had("ours", false, "Running"));
        assert!(!had("ours", false, "Pending"));
        assert!(!had("ours", true, "Running"));
        assert!(!had("an earlier install's", false, "Running"));
    }

    #[test]
    fn servers_are_at_rest_only_when_all_mount_the_secret_and_are_updated_and_available() {
        let at_rest = |changes| servers(json!({"secretName": "zk-tls"}), changes).are_at_rest();
        assert!(at_rest(json!({})));
        for busy in [json!({"observedGeneration": 1}), json!({"updatedReplicas": 2}), json!({"availableReplicas": 2})] {
            assert!(!at_rest(busy));
        }
        assert!(!servers(Value::Null, json!({})).are_at_rest());
    }
}
