use std::collections::BTreeMap;

use kube::KubeSchema;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::rules::duration_from;
use crate::names::ROLE;

#[derive(KubeSchema, Serialize, Deserialize, Clone, Debug, Default, PartialEq, Eq)]
#[x_kube(
    validation = Rule::new("has(self.prefer) && size(self.prefer) > 0 \
                            || has(self.leaveCordonedNodes) && self.leaveCordonedNodes || has(self.failbackAfter)")
        .message("placement asks for nothing: add prefer or leaveCordonedNodes: true, or remove it"),
    validation = Rule::new("!has(self.failbackAfter) || has(self.prefer) && size(self.prefer) > 0")
        .message("failbackAfter has no pod to fail back to: add prefer, or remove it")
        .field_path(".failbackAfter")
)]
#[serde(rename_all = "camelCase")]
pub struct Placement {
    /// The pods to keep next in line. Earlier entries outrank later ones, and any match outranks none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 8))]
    #[x_kube(validation = Rule::new(no_entry_is_hidden())
        .message("an entry can never count, since an earlier one matches all its pods: put the narrower one first, \
                  or remove it"))]
    pub prefer: Vec<Preference>,

    /// Move the lock from a healthy holder to a more preferred pod, once that pod has waited this long without a
    /// break. Unless set, a preference never moves a holder.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32))]
    #[x_kube(validation = Rule::new(duration_from("1s"))
        .message("failbackAfter must be a duration with a unit, from 1s to 1h, such as 30s"))]
    pub failback_after: Option<String>,

    /// Move the lock off a node as soon as it is cordoned, if a pod elsewhere waits.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub leave_cordoned_nodes: bool,
}

#[derive(KubeSchema, Serialize, Deserialize, Clone, Debug, Default, PartialEq, Eq)]
#[x_kube(
    validation = Rule::new("has(self.nodeLabels) && size(self.nodeLabels) > 0 \
                            || has(self.podLabels) && size(self.podLabels) > 0")
        .message("an entry with no labels matches every pod: give it nodeLabels or podLabels"),
    validation = Rule::new(format!("!has(self.podLabels) || !('{ROLE}' in self.podLabels)"))
        .message("the role label follows the lock, and so cannot place it: use a label of your own")
        .field_path(".podLabels")
)]
#[serde(rename_all = "camelCase")]
pub struct Preference {
    /// Labels that the pod's node must all have.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "labels")]
    pub node_labels: BTreeMap<String, String>,

    /// Labels that the pod must all have.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "labels")]
    pub pod_labels: BTreeMap<String, String>,
}

/// An entry is hidden by an earlier one whose labels are all among its own.
fn no_entry_is_hidden() -> String {
    let among = |labels: &str| {
        format!(
            "(!has(a.{labels}) || a.{labels}.all(k, \
             has(b.{labels}) && k in b.{labels} && b.{labels}[k] == a.{labels}[k]))"
        )
    };
    format!("!self.exists(i, a, self.exists(j, b, i < j && {} && {}))", among("nodeLabels"), among("podLabels"))
}

/// Only what Kubernetes allows in a label, since anything else would match nothing.
fn labels(_: &mut SchemaGenerator) -> Schema {
    let name = "[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?";
    let prefix = "[a-z0-9]([-a-z0-9.]{0,251}[a-z0-9])?";
    json_schema!({
        "type": "object",
        "maxProperties": 8,
        "additionalProperties": {"type": "string", "maxLength": 63},
        "x-kubernetes-validations": [
            {
                "rule": format!("self.all(k, k.matches('^({prefix}/)?{name}$'))"),
                "message": "each key must be a label's name, such as tier or topology.kubernetes.io/zone",
            },
            {
                "rule": format!("self.all(k, self[k].matches('^({name})?$'))"),
                "message": "each value must be one label value, with no list or wildcard: write an entry for each",
            },
        ],
    })
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, Default, PartialEq, Eq)]
#[serde(rename_all = "camelCase")]
pub struct PlacementStatus {
    /// Why the holder has the lock. Of several holders, this is the one that would be moved first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub holder: Option<Explanation>,

    /// Why the first waiter is next.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next: Option<Explanation>,

    /// The last holder that placement asked to step down, and why.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_move: Option<Explanation>,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct Explanation {
    /// The contender's name.
    pub name: String,

    /// Its token.
    pub token: String,

    /// The cause, in one CamelCase word.
    pub reason: String,

    /// The cause, in plain words.
    pub message: String,
}
