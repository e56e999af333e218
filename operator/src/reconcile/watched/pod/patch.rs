//! The patches that give a pod a role, or set one of its conditions.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};

use super::summary::{HOLDER_COST, Pod, Role, RoleLabel};
use crate::names::{DELETION_COST, HELD, HOLDER, POD_UID, ROLE, STANDBY};

impl Pod {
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
