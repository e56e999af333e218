//! A namespace's LimitRanges and ResourceQuotas, and which of them apply to a pod.

use serde_json::Value;

use super::totals::Class;
use crate::admission::inject::items;

/// The objects as the API server lists them.
#[derive(Clone, Debug, Default)]
pub struct Policies {
    pub limit_ranges: Vec<Value>,
    pub quotas: Vec<Value>,
}

impl Policies {
    /// Each entry of this `type`, with the name of its LimitRange.
    pub(super) fn limits(&self, kind: &str) -> impl Iterator<Item = (&Value, &Value)> {
        self.limit_ranges
            .iter()
            .flat_map(|range| items(&range["spec"]["limits"]).iter().map(|entry| (&range["metadata"]["name"], entry)))
            .filter(move |(_, entry)| entry["type"] == kind)
    }

    pub(super) fn quotas_of(&self, pod: &Value) -> impl Iterator<Item = &Value> {
        self.quotas.iter().filter(|quota| scopes(quota).all(|scope| scope.covers(pod)))
    }

    /// Whether a BestEffort pod would fall under other quotas if it turned Burstable.
    pub(super) fn tell_classes_apart(&self) -> bool {
        self.quotas.iter().flat_map(scopes).any(|scope| matches!(scope.name, "BestEffort" | "NotBestEffort"))
    }
}

struct Scope<'a> {
    name: &'a str,
    operator: &'a str,
    values: &'a [Value],
}

fn scopes(quota: &Value) -> impl Iterator<Item = Scope<'_>> {
    let plain = items(&quota["spec"]["scopes"]).iter().map(|name| Scope {
        name: name.as_str().unwrap_or_default(),
        operator: "Exists",
        values: &[],
    });
    let selected = items(&quota["spec"]["scopeSelector"]["matchExpressions"]).iter().map(|expression| Scope {
        name: expression["scopeName"].as_str().unwrap_or_default(),
        operator: expression["operator"].as_str().unwrap_or_default(),
        values: items(&expression["values"]),
    });
    plain.chain(selected)
}

impl Scope<'_> {
    fn covers(&self, pod: &Value) -> bool {
        let spec = &pod["spec"];
        let priority = &spec["priorityClassName"];
        match (self.name, self.operator) {
            ("Terminating", _) => spec["activeDeadlineSeconds"].is_number(),
            ("NotTerminating", _) => !spec["activeDeadlineSeconds"].is_number(),
            ("BestEffort", _) => Class::of(pod) == Class::BestEffort,
            ("NotBestEffort", _) => Class::of(pod) != Class::BestEffort,
            ("PriorityClass", "Exists") => !priority.is_null(),
            ("PriorityClass", "DoesNotExist") => priority.is_null(),
            ("PriorityClass", "In") => self.values.contains(priority),
            ("PriorityClass", "NotIn") => !self.values.contains(priority),
            ("CrossNamespacePodAffinity", _) => has_affinity_across_namespaces(spec),
            _ => false,
        }
    }
}

fn has_affinity_across_namespaces(spec: &Value) -> bool {
    ["podAffinity", "podAntiAffinity"].into_iter().any(|kind| {
        let affinity = &spec["affinity"][kind];
        let required = items(&affinity["requiredDuringSchedulingIgnoredDuringExecution"]).iter();
        let preferred = items(&affinity["preferredDuringSchedulingIgnoredDuringExecution"]).iter();
        required
            .chain(preferred.map(|weighted| &weighted["podAffinityTerm"]))
            .any(|term| !items(&term["namespaces"]).is_empty() || term["namespaceSelector"].is_object())
    })
}
