//! What the operator keeps of a labelled pod, and the patches that set its role.

mod gated;

use k8s_openapi::api::core::v1::Pod as FullPod;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::ObjectMeta;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use zklock_lock::LockPath;

pub use self::gated::GatedPod;
use super::resource::slim_metadata;
use crate::cluster::api;
use crate::names::{AWAIT_READY_FLAG, DELETION_COST, HELD, HOLDER, LOCK, POD_UID, ROLE, RUN, SIDECAR, STANDBY};
use crate::reconcile::context::node_watch::Labels;

/// The highest deletion cost there is.
const HOLDER_COST: &str = "2147483647";

/// The few fields of a pod that are read at all.
#[derive(kube::Resource, Deserialize, Clone, Debug)]
#[resource(inherit = FullPod)]
pub struct WatchedPod {
    #[serde(deserialize_with = "slim_metadata")]
    pub metadata: ObjectMeta,
    #[serde(default)]
    spec: Spec,
    #[serde(default)]
    status: Status,
}

#[derive(Deserialize, Clone, Debug, Default)]
#[serde(default, rename_all = "camelCase")]
struct Spec {
    init_containers: Vec<Container>,
    containers: Vec<Container>,
    node_name: String,
    readiness_gates: Vec<gated::ReadinessGate>,
    active_deadline_seconds: Option<i64>,
}

#[derive(Deserialize, Clone, Debug, Default)]
#[serde(default, rename_all = "camelCase")]
struct Container {
    name: String,
    args: Vec<String>,
    readiness_probe: gated::Probe,
}

#[derive(Deserialize, Clone, Debug, Default)]
#[serde(default, rename_all = "camelCase")]
struct Status {
    conditions: Vec<Condition>,
    init_container_statuses: Vec<ContainerStatus>,
    container_statuses: Vec<ContainerStatus>,
}

#[derive(Deserialize, Clone, Debug, Default)]
#[serde(default, rename_all = "camelCase")]
struct ContainerStatus {
    name: String,
    ready: bool,
    restart_count: u32,
    state: ContainerState,
    last_state: ContainerState,
}

#[derive(Deserialize, Clone, Debug, Default)]
#[serde(default)]
struct ContainerState {
    waiting: Option<IgnoredAny>,
    running: Option<IgnoredAny>,
    terminated: Option<Exit>,
}

#[derive(Deserialize, Clone, Debug, Default, PartialEq, Eq)]
#[serde(default, rename_all = "camelCase")]
pub struct Exit {
    pub exit_code: i32,
    /// Such as `OOMKilled`.
    pub reason: String,
}

#[derive(Deserialize, Clone, Debug, Default)]
#[serde(default, rename_all = "camelCase")]
struct Condition {
    r#type: String,
    status: String,
    reason: String,
    message: String,
    last_transition_time: Option<Time>,
}

/// Read from the sidecar's arguments, which unlike labels and annotations cannot be changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sidecar {
    Contends,
    OnDemand,
    /// The pod was labelled, or relabelled, after it was made.
    Missing,
}

/// What the kubelet says of the container that runs under the lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WrappedContainer {
    Unready,
    /// Or the kubelet has not said.
    PerhapsReady,
}

/// What placement reads of a pod.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PodFacts {
    pub labels: Labels,
    pub node: String,
    pub terminating: bool,
    /// Its application has started, and no container is down after a failure. Readiness says nothing here, since many
    /// standbys are unready on purpose.
    pub running: bool,
    /// Of all its containers.
    pub restarts: u32,
}

/// What a pod shows of its role.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pod {
    pub name: String,
    pub version: u64,
    pub sidecar: Sidecar,
    /// Only where its command will say when it is ready for traffic.
    pub wrapped: Option<WrappedContainer>,
    /// `None` also where the label has some other value.
    pub label: Option<RoleLabel>,
    pub uid_label: UidLabel,
    pub gate: Option<Gate>,
    pub deletion_cost: DeletionCost,
    /// A patch that would make it a holder has failed, but may have taken effect all the same.
    pub promotion_unconfirmed: bool,
    pub placement: PodFacts,
    /// Only with `zklock.dev/readiness: proven`.
    pub gated: Option<Box<GatedPod>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RoleLabel {
    Holder,
    Standby,
}

/// The label by which a Service selects one pod.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum UidLabel {
    Missing,
    Own,
    /// Another pod's, perhaps.
    Wrong,
}

/// Our condition in the pod's status.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gate {
    pub is_open: bool,
    pub reason: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeletionCost {
    Unset,
    /// [`HOLDER_COST`].
    Holder,
    /// Any other value, which is left alone.
    SetByUser,
}

/// What a pod should show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Granted,
    Standby,
    LockNotFound,
    NotInjected,
    /// No operator will look after it again, so it loses its role label and its UID label.
    Uninstalled,
    LabelRemoved,
}

impl Role {
    fn message(self) -> &'static str {
        match self {
            Role::Granted => "this pod holds the lock",
            Role::Standby => "this pod does not hold the lock: `kubectl get dlock` shows who does",
            Role::LockNotFound => "the lock that this pod's label names does not exist: apply a DistributedLock",
            Role::NotInjected => "this pod has no sidecar for the lock that its label names: create it again",
            Role::Uninstalled => "zklock was uninstalled: install it again",
            Role::LabelRemoved => "this pod no longer has the label zklock.dev/lock",
        }
    }

    /// The reason in the gate's condition.
    pub fn reason(self) -> &'static str {
        match self {
            Role::Granted => "Granted",
            Role::Standby => "Standby",
            Role::LockNotFound => "LockNotFound",
            Role::NotInjected => "NotInjected",
            Role::Uninstalled => "Uninstalled",
            Role::LabelRemoved => "LabelRemoved",
        }
    }

    pub fn label(self) -> Option<RoleLabel> {
        match self {
            Role::Granted => Some(RoleLabel::Holder),
            Role::Standby | Role::LockNotFound | Role::NotInjected => Some(RoleLabel::Standby),
            Role::Uninstalled | Role::LabelRemoved => None,
        }
    }

    pub fn deletion_cost(self) -> DeletionCost {
        if self == Role::Granted { DeletionCost::Holder } else { DeletionCost::Unset }
    }
}

impl WatchedPod {
    pub fn lock(&self) -> Option<LockPath> {
        LockPath::new(self.metadata.namespace.as_ref()?, self.labels().get(LOCK)?).ok()
    }

    pub fn summary(&self) -> Pod {
        let gate = self.status.conditions.iter().find(|condition| condition.r#type == HELD);
        Pod {
            name: self.name_any(),
            version: api::version(self),
            sidecar: self.sidecar(),
            wrapped: self.wrapped(),
            label: match self.labels().get(ROLE).map(String::as_str) {
                Some(HOLDER) => Some(RoleLabel::Holder),
                Some(STANDBY) => Some(RoleLabel::Standby),
                _ => None,
            },
            uid_label: match self.labels().get(POD_UID) {
                None => UidLabel::Missing,
                uid if uid == self.metadata.uid.as_ref() => UidLabel::Own,
                Some(_) => UidLabel::Wrong,
            },
            gate: gate.map(|gate| Gate { is_open: gate.status == "True", reason: gate.reason.clone() }),
            deletion_cost: match self.annotations().get(DELETION_COST).map(String::as_str) {
                None => DeletionCost::Unset,
                Some(HOLDER_COST) => DeletionCost::Holder,
                Some(_) => DeletionCost::SetByUser,
            },
            promotion_unconfirmed: false,
            gated: self.gated().map(Box::new),
            placement: PodFacts {
                labels: self.labels().clone(),
                node: self.spec.node_name.clone(),
                terminating: self.metadata.deletion_timestamp.is_some(),
                running: self.is_running(),
                restarts: self.container_statuses().map(|status| status.restart_count).sum(),
            },
        }
    }

    fn container_statuses(&self) -> impl Iterator<Item = &ContainerStatus> {
        self.status.init_container_statuses.iter().chain(&self.status.container_statuses)
    }

    fn is_running(&self) -> bool {
        let is_up = |status: &ContainerStatus| status.state.running.is_some();
        // The pod's other containers do not start until a wrapped init container has had the lock.
        let mut init_statuses = self.status.init_container_statuses.iter();
        if let Some(wrapped) = init_statuses.find(|status| Some(&status.name) == self.annotations().get(RUN)) {
            return is_up(wrapped);
        }
        let has_succeeded =
            |status: &ContainerStatus| status.state.terminated.as_ref().is_some_and(|exit| exit.exit_code == 0);
        let statuses = &self.status.container_statuses;
        statuses.iter().any(is_up) && statuses.iter().all(|status| is_up(status) || has_succeeded(status))
    }

    fn wrapped(&self) -> Option<WrappedContainer> {
        let sidecar = self.spec.init_containers.iter().find(|container| container.name == SIDECAR)?;
        if !sidecar.args.iter().any(|argument| argument == AWAIT_READY_FLAG) {
            return None;
        }
        let mut statuses = self.container_statuses();
        let is_unready = statuses.any(|status| Some(&status.name) == self.annotations().get(RUN) && !status.ready);
        Some(if is_unready { WrappedContainer::Unready } else { WrappedContainer::PerhapsReady })
    }

    fn sidecar(&self) -> Sidecar {
        let container = self.spec.init_containers.iter().find(|container| container.name == SIDECAR);
        let Some(Container { args, .. }) = container else { return Sidecar::Missing };
        let lock = args.iter().find_map(|argument| argument.strip_prefix("--lock="));
        if lock.is_none() || lock != self.labels().get(LOCK).map(String::as_str) {
            Sidecar::Missing
        } else if args.iter().any(|argument| argument == "--on-demand") {
            Sidecar::OnDemand
        } else {
            Sidecar::Contends
        }
    }
}

impl Pod {
    /// Whether a Service may be sending it a holder's traffic.
    pub fn may_appear_as_holder(&self) -> bool {
        self.promotion_unconfirmed
            || self.label == Some(RoleLabel::Holder)
            || self.gate.as_ref().is_some_and(|gate| gate.is_open)
    }

    fn deletion_cost_shows(&self, role: Role) -> bool {
        self.deletion_cost == DeletionCost::SetByUser || self.deletion_cost == role.deletion_cost()
    }

    pub fn gate_shows(&self, role: Role) -> bool {
        let Some(gate) = &self.gate else { return false };
        !self.promotion_unconfirmed && gate.is_open == (role == Role::Granted) && gate.reason == role.reason()
    }

    /// Whether it needs no patch to have this role.
    pub fn shows(&self, role: Role) -> bool {
        self.label == role.label() && self.deletion_cost_shows(role) && self.gate_shows(role)
    }

    /// A strategic merge patch, in which null removes. Its UID makes it fail on a later pod of the same name.
    pub fn patch(&self, uid: &str, role: Role) -> Value {
        let holds = role == Role::Granted;
        let label = role.label().map(|label| match label {
            RoleLabel::Holder => HOLDER,
            RoleLabel::Standby => STANDBY,
        });
        let mut patch = json!({"metadata": {"uid": uid, "labels": {ROLE: label}}});
        if label.is_none() {
            patch["metadata"]["labels"][POD_UID] = Value::Null;
        }
        if !self.deletion_cost_shows(role) {
            let cost = if holds { json!(HOLDER_COST) } else { Value::Null };
            patch["metadata"]["annotations"] = json!({DELETION_COST: cost});
        }
        if !self.gate_shows(role) {
            let was_open = self.gate.as_ref().map(|gate| gate.is_open);
            patch["status"] = condition_patch(HELD, was_open, holds, role.reason(), role.message());
        }
        patch
    }
}

/// The `status` of a strategic patch that sets one of a pod's conditions. `was_true` is `None` if the pod lacks it.
pub fn condition_patch(kind: &str, was_true: Option<bool>, is_true: bool, reason: &str, message: &str) -> Value {
    let status = if is_true { "True" } else { "False" };
    let mut condition = json!({"type": kind, "status": status, "reason": reason, "message": message});
    if was_true != Some(is_true) {
        condition["lastTransitionTime"] = json!(Time(Timestamp::now()));
    }
    json!({"conditions": [condition]})
}
