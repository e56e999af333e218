//! What the API server will admit for the sidecar, of one resource, beside the pod's own containers.
//!
//! A rule that the pod breaks by itself is left out, so that Kubernetes refuses the pod in its own words.

use k8s_openapi::api::core::v1::{LimitRangeItem, ResourceQuota};
use kube::ResourceExt;

use super::policies::{Policies, amount};
use super::totals::{Class, Totals};
use crate::workload::Pod;
use crate::workload::quantity::{Quantity, UNIT};

/// A quota with room for no more than this many pods like this one is nearly full.
const FEW_PODS: Quantity = 4;

#[derive(Default)]
pub struct Bounds {
    pub least_request: Quantity,
    /// It binds only a limit that is stated.
    pub least_limit: Quantity,
    pub request_cap: Cap,
    pub limit_cap: Cap,
    pub ratios: Vec<Ratio>,
    /// Whether an absent request would be refused, or be given a LimitRange's default.
    pub must_state_request: bool,
    /// The same for the limit.
    pub must_state_limit: bool,
}

#[derive(Clone)]
pub struct Cap {
    pub most: Quantity,
    /// The rule that sets `most`, for a person.
    pub rule: String,
    /// The most that leaves a nearly full quota its room for the pod's other replicas.
    pub fair: Quantity,
}

impl Default for Cap {
    fn default() -> Cap {
        Cap { most: Quantity::MAX, rule: String::new(), fair: Quantity::MAX }
    }
}

impl Cap {
    fn lower(&mut self, most: Quantity, rule: String) {
        if (0..self.most).contains(&most) {
            (self.most, self.rule) = (most, rule);
        }
    }

    fn lower_to_quota(&mut self, unused: Quantity, pods_own: Quantity, rule: String) {
        self.lower(unused - pods_own, rule);
        if let Some(pods @ 1..=FEW_PODS) = unused.checked_div(pods_own) {
            self.fair = self.fair.min(unused % pods_own / pods);
        }
    }

    fn widen(&mut self, more: Quantity) {
        (self.most, self.fair) = (self.most.saturating_add(more), self.fair.saturating_add(more));
    }
}

/// The greatest ratio of limit to request, over the sidecar and the containers that are counted with it.
pub struct Ratio {
    most: Quantity,
    others_request: Quantity,
    others_limit: Quantity,
}

impl Ratio {
    pub fn allows(&self, request: Quantity, limit: Quantity) -> bool {
        let (request, limit) = (self.others_request + request, self.others_limit + limit);
        // In floating point, as LimitRanger does, which refuses some ratios that are exactly the greatest.
        limit > 0 && limit as f64 / request as f64 * UNIT as f64 <= self.most as f64
    }
}

impl Bounds {
    pub fn new(pod: &Pod, policies: &Policies, name: &str, totals: &Totals, class: Class) -> Bounds {
        let mut bounds = Bounds::default();
        for (range, entry) in policies.limits("Pod") {
            bounds.add_pod_range(range, entry, name, totals);
        }
        for quota in policies.quotas_of(pod) {
            bounds.add_quota(quota, name, totals);
        }
        if totals.is_shared() {
            bounds.share_pods_budget(name, totals, class);
        }
        for (range, entry) in policies.limits("Container") {
            bounds.add_container_range(range, entry, name);
        }
        bounds
    }

    fn add_pod_range(&mut self, range: &str, entry: &LimitRangeItem, name: &str, totals: &Totals) {
        let own_limit = totals.limit().unwrap_or(0);
        if let Some(min) = amount(&entry.min, name) {
            self.least_limit = self.least_limit.max(min - own_limit);
        }
        if let Some(max) = amount(&entry.max, name) {
            let rule = format!("the max {name} for a Pod in LimitRange {range:?}");
            self.request_cap.lower(max - totals.request(), rule.clone());
            self.limit_cap.lower(max - own_limit, rule);
        }
        if let Some(most) = amount(&entry.max_limit_request_ratio, name) {
            let ratio = Ratio { most, others_request: totals.request(), others_limit: own_limit };
            if ratio.allows(0, 0) {
                // What a pod requests as a whole includes the sidecar's request, and does not grow by it.
                self.ratios.push(Ratio { others_request: totals.containers.request.unwrap_or(0), ..ratio });
            }
        }
    }

    fn add_quota(&mut self, quota: &ResourceQuota, name: &str, totals: &Totals) {
        let rule = |key: &str| format!("{key} in ResourceQuota {:?}", quota.name_any());
        let overhead = totals.overhead;
        for key in [name.to_owned(), format!("requests.{name}")] {
            if let Some(unused) = unused(quota, &key) {
                self.request_cap.lower_to_quota(unused, totals.request() + overhead, rule(&key));
                self.must_state_request |= totals.all_have_requests;
            }
        }
        let key = format!("limits.{name}");
        if let Some(unused) = unused(quota, &key) {
            match totals.limit() {
                Some(own) if own > 0 => self.limit_cap.lower_to_quota(unused, own + overhead, rule(&key)),
                // The overhead counts only once the pod has a limit.
                _ => self.limit_cap.lower((unused - overhead).max(0), rule(&key)),
            }
            self.must_state_limit |= totals.all_have_limits;
        }
    }

    /// The caps so far bind the pod's budget. It grows only by what the sidecar requests beyond the budget's spare part.
    fn share_pods_budget(&mut self, name: &str, totals: &Totals, class: Class) {
        if let Some(pod_limit) = totals.fixed_limit(class) {
            let headroom = (pod_limit - totals.request()).saturating_add(self.limit_cap.most);
            self.request_cap.lower(headroom, self.limit_cap.rule.clone());
            self.limit_cap = Cap::default();
            self.limit_cap.lower(pod_limit, format!("the pod's own spec.resources.limits.{name}"));
            self.least_limit = 0;
            self.ratios.clear();
        }
        self.request_cap.widen((totals.request() - totals.containers.request.unwrap_or(0)).max(0));
    }

    fn add_container_range(&mut self, range: &str, entry: &LimitRangeItem, name: &str) {
        if let Some(min) = amount(&entry.min, name) {
            self.least_request = self.least_request.max(min);
            self.least_limit = self.least_limit.max(min);
        }
        if let Some(max) = amount(&entry.max, name) {
            let rule = format!("the max {name} for a Container in LimitRange {range:?}");
            self.request_cap.lower(max, rule.clone());
            self.limit_cap.lower(max, rule);
        }
        if let Some(most) = amount(&entry.max_limit_request_ratio, name) {
            self.ratios.push(Ratio { most, others_request: 0, others_limit: 0 });
        }
        // LimitRanger runs again after the webhooks, and fills in what the sidecar leaves out.
        let names_it = |list: &_| amount(list, name).is_some();
        self.must_state_request |= [&entry.default_request, &entry.min].into_iter().any(names_it);
        self.must_state_limit |= [&entry.default, &entry.max, &entry.max_limit_request_ratio].into_iter().any(names_it);
    }
}

/// Admission goes by a quota's status, which lags its spec, so the lower of the two counts.
fn unused(quota: &ResourceQuota, key: &str) -> Option<Quantity> {
    let (spec, status) = (quota.spec.as_ref(), quota.status.as_ref());
    let hard = [spec.map(|spec| &spec.hard), status.map(|status| &status.hard)];
    let hard = hard.into_iter().filter_map(|list| amount(list?, key)).min()?;
    Some((hard - status.and_then(|status| amount(&status.used, key)).unwrap_or(0)).max(0))
}
