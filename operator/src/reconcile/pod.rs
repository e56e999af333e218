//! What the operator keeps of a labelled pod, and the patches that set its role.

use k8s_openapi::api::core::v1::Pod as FullPod;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::ObjectMeta;
use serde::Deserialize;
use serde_json::{Value, json};
use zklock_lock::LockPath;

use super::resource::slim_metadata;
use crate::api;
use crate::names::{DELETION_COST, HELD, HOLDER, LOCK, ROLE, SIDECAR, STANDBY};

/// The highest there is. A cost of any other value is the user's, and is left alone.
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
}

#[derive(Deserialize, Clone, Debug, Default)]
#[serde(default)]
struct Container {
    name: String,
    args: Vec<String>,
}

#[derive(Deserialize, Clone, Debug, Default)]
#[serde(default)]
struct Status {
    conditions: Vec<Condition>,
}

#[derive(Deserialize, Clone, Debug, Default)]
#[serde(default)]
struct Condition {
    r#type: String,
    status: String,
    reason: String,
}

/// Read from the sidecar's arguments, which unlike labels and annotations cannot be changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sidecar {
    Contends,
    OnDemand,
    /// The pod was labelled, or relabelled, after it was made.
    Missing,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pod {
    pub name: String,
    pub version: u64,
    pub sidecar: Sidecar,
    /// The role label: whether it says holder, if it says either.
    pub labelled: Option<bool>,
    /// Our condition: whether it is true, and its reason.
    pub gate: Option<(bool, String)>,
    /// Whether the deletion cost is the holder's; `None` where the user has set one.
    pub costly: Option<bool>,
    /// A patch that made it a holder went unanswered.
    pub doubtful: bool,
}

/// What a pod is to be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Granted,
    Standby,
    LockNotFound,
    NotInjected,
    /// No operator will look after it again, so it loses its role label.
    Uninstalled,
    LabelRemoved,
}

impl Standing {
    fn message(self) -> &'static str {
        match self {
            Standing::Granted => "this pod holds the lock",
            Standing::Standby => "this pod does not hold the lock: `kubectl get dlock` shows who does",
            Standing::LockNotFound => "the lock that this pod's label names does not exist: apply a DistributedLock",
            Standing::NotInjected => "this pod has no sidecar for the lock that its label names: create it again",
            Standing::Uninstalled => "zklock was uninstalled: install it again",
            Standing::LabelRemoved => "this pod no longer has the label zklock.dev/lock",
        }
    }

    fn label(self) -> Option<bool> {
        (!matches!(self, Standing::Uninstalled | Standing::LabelRemoved)).then_some(self == Standing::Granted)
    }
}

impl WatchedPod {
    pub fn lock(&self) -> Option<LockPath> {
        LockPath::new(self.metadata.namespace.as_ref()?, self.labels().get(LOCK)?).ok()
    }

    pub fn slim(&self) -> Pod {
        let sidecar = self.spec.init_containers.iter().find(|container| container.name == SIDECAR);
        let arguments = || sidecar.into_iter().flat_map(|container| &container.args);
        let lock = arguments().find_map(|argument| argument.strip_prefix("--lock="));
        let gate = self.status.conditions.iter().find(|condition| condition.r#type == HELD);
        Pod {
            name: self.name_any(),
            version: api::version(self),
            sidecar: match arguments().any(|argument| argument == "--on-demand") {
                _ if lock.is_none() || lock != self.labels().get(LOCK).map(String::as_str) => Sidecar::Missing,
                true => Sidecar::OnDemand,
                false => Sidecar::Contends,
            },
            labelled: self
                .labels()
                .get(ROLE)
                .and_then(|role| (role == HOLDER || role == STANDBY).then(|| role == HOLDER)),
            gate: gate.map(|gate| (gate.status == "True", gate.reason.clone())),
            costly: self
                .annotations()
                .get(DELETION_COST)
                .map_or(Some(false), |cost| (cost == HOLDER_COST).then_some(true)),
            doubtful: false,
        }
    }
}

impl Pod {
    /// Whether a Service may be sending it a holder's traffic.
    pub fn passes_for_holder(&self) -> bool {
        self.doubtful || self.labelled == Some(true) || self.gate.as_ref().is_some_and(|(open, _)| *open)
    }

    fn metadata_shows(&self, standing: Standing) -> bool {
        self.labelled == standing.label() && self.costly.is_none_or(|costly| costly == (standing == Standing::Granted))
    }

    pub fn gate_shows(&self, standing: Standing) -> bool {
        !self.doubtful && self.gate == Some((standing == Standing::Granted, format!("{standing:?}")))
    }

    pub fn shows(&self, standing: Standing) -> bool {
        self.metadata_shows(standing) && self.gate_shows(standing)
    }

    /// A strategic merge patch. Its UID makes it fail on a later pod of the same name.
    pub fn patch(&self, uid: &str, standing: Standing) -> Value {
        let holds = standing == Standing::Granted;
        let role = standing.label().map(|holder| if holder { HOLDER } else { STANDBY });
        let mut patch = json!({"metadata": {"uid": uid, "labels": {ROLE: role}}});
        if self.costly == Some(!holds) {
            patch["metadata"]["annotations"] = json!({DELETION_COST: holds.then_some(HOLDER_COST)});
        }
        if !self.gate_shows(standing) {
            let status = if holds { "True" } else { "False" };
            let (reason, message) = (format!("{standing:?}"), standing.message());
            let mut condition = json!({"type": HELD, "status": status, "reason": reason, "message": message});
            if self.gate.as_ref().is_none_or(|(open, _)| *open != holds) {
                condition["lastTransitionTime"] = json!(Time(Timestamp::now()));
            }
            patch["status"] = json!({"conditions": [condition]});
        }
        patch
    }
}
