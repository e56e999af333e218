//! A namespace's LimitRanges and ResourceQuotas, and which of them apply to a pod.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{LimitRange, LimitRangeItem, ResourceQuota};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity as Written;

use super::totals::Class;
use crate::workload::Pod;
use crate::workload::quantity::{self, Quantity};

#[derive(Clone, Debug, Default)]
pub struct Policies {
    pub limit_ranges: Vec<LimitRange>,
    pub quotas: Vec<ResourceQuota>,
}

impl Policies {
    /// Each entry of this `type`, with the name of its LimitRange.
    pub(super) fn limits(&self, kind: &str) -> impl Iterator<Item = (&str, &LimitRangeItem)> {
        let entries = self.limit_ranges.iter().flat_map(|range| {
            let name = range.metadata.name.as_deref().unwrap_or_default();
            range.spec.iter().flat_map(|spec| &spec.limits).map(move |entry| (name, entry))
        });
        entries.filter(move |(_, entry)| entry.type_ == kind)
    }

    pub(super) fn quotas_of(&self, pod: &Pod) -> impl Iterator<Item = &ResourceQuota> {
        self.quotas.iter().filter(|quota| scopes(quota).all(|scope| scope.covers(pod)))
    }

    /// Whether a BestEffort pod would fall under other quotas if it turned Burstable.
    pub(super) fn tell_classes_apart(&self) -> bool {
        self.quotas.iter().flat_map(scopes).any(|scope| matches!(scope.name, "BestEffort" | "NotBestEffort"))
    }
}

/// What one of a policy's lists, such as `max` or `hard`, says under this key.
pub fn amount(list: &Option<BTreeMap<String, Written>>, key: &str) -> Option<Quantity> {
    quantity::parse(&list.as_ref()?.get(key)?.0)
}

struct Scope<'a> {
    name: &'a str,
    operator: &'a str,
    values: &'a [String],
}

fn scopes(quota: &ResourceQuota) -> impl Iterator<Item = Scope<'_>> {
    let plain = quota.spec.iter().flat_map(|spec| spec.scopes.iter().flatten());
    let selectors = quota.spec.iter().flat_map(|spec| &spec.scope_selector);
    let selected = selectors.flat_map(|selector| selector.match_expressions.iter().flatten()).map(|expression| Scope {
        name: &expression.scope_name,
        operator: &expression.operator,
        values: expression.values.as_deref().unwrap_or_default(),
    });
    plain.map(|name| Scope { name, operator: "Exists", values: &[] }).chain(selected)
}

impl Scope<'_> {
    fn covers(&self, pod: &Pod) -> bool {
        let priority = pod.spec.priority_class_name.as_ref();
        let is_listed = priority.is_some_and(|priority| self.values.contains(priority));
        match (self.name, self.operator) {
            ("Terminating", _) => pod.spec.active_deadline_seconds.is_some(),
            ("NotTerminating", _) => pod.spec.active_deadline_seconds.is_none(),
            ("BestEffort", _) => Class::of(pod) == Class::BestEffort,
            ("NotBestEffort", _) => Class::of(pod) != Class::BestEffort,
            ("PriorityClass", "Exists") => priority.is_some(),
            ("PriorityClass", "DoesNotExist") => priority.is_none(),
            ("PriorityClass", "In") => is_listed,
            ("PriorityClass", "NotIn") => !is_listed,
            ("CrossNamespacePodAffinity", _) => pod.has_affinity_across_namespaces(),
            _ => false,
        }
    }
}
