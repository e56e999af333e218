//! A workload whose rollout would never end.
//!
//! Kubernetes replaces an old pod only while enough others are Ready. With `readiness: holder` a new pod cannot be
//! Ready until the old holder has gone, so the strategy must allow for having none.

use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::subject::Subject;
use crate::names::{READINESS, ROLE};
use crate::workload::{Spec, Workload};

pub fn find(workload: &Workload, template: &Subject) -> Option<String> {
    let cure = match workload.kind.as_str() {
        _ if !template.ready_only_as_holder => None,
        "Deployment" => deployment(&workload.spec),
        "StatefulSet" => stateful_set(&workload.spec),
        "DaemonSet" => daemon_set(&workload.spec),
        _ => None,
    }?;
    Some(format!(
        "with {READINESS}: holder, standbys are never Ready and rollouts will stall: {cure}, \
         or route by the label {ROLE} instead"
    ))
}

fn deployment(spec: &Spec) -> Option<&'static str> {
    let (replicas, rolling) = (replicas(spec), &spec.strategy.rolling_update);
    let surge = scaled(&rolling.max_surge, replicas, u64::div_ceil);
    let unavailable = match scaled(&rolling.max_unavailable, replicas, |share, whole| share / whole) {
        // The controller's own way out when both round to nothing.
        0 if surge == 0 => 1,
        unavailable => unavailable,
    };
    (spec.strategy.r#type != "Recreate" && unavailable < replicas)
        .then_some("set spec.strategy.rollingUpdate.maxUnavailable: 100%")
}

fn stateful_set(spec: &Spec) -> Option<&'static str> {
    let sound = spec.pod_management_policy == "Parallel" && spec.update_strategy.r#type == "OnDelete";
    (replicas(spec) > 1 && !sound)
        .then_some("set spec.podManagementPolicy: Parallel and spec.updateStrategy.type: OnDelete")
}

fn daemon_set(spec: &Spec) -> Option<&'static str> {
    let (strategy, all) = (&spec.update_strategy, IntOrString::String("100%".into()));
    (strategy.r#type != "OnDelete" && strategy.rolling_update.max_unavailable != Some(all))
        .then_some("set spec.updateStrategy.rollingUpdate.maxUnavailable: 100%")
}

fn replicas(spec: &Spec) -> u64 {
    spec.replicas.and_then(|count| count.try_into().ok()).unwrap_or(1)
}

/// A count, or a percentage of `replicas`; 25% when absent.
fn scaled(setting: &Option<IntOrString>, replicas: u64, divide: fn(u64, u64) -> u64) -> u64 {
    let percent = match setting {
        Some(IntOrString::Int(count @ 0..)) => return count.unsigned_abs().into(),
        Some(IntOrString::String(text)) => text.strip_suffix('%').and_then(|number| number.parse().ok()),
        _ => None,
    };
    divide(replicas.saturating_mul(percent.unwrap_or(25)), 100)
}
