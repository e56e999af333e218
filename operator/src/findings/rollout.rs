//! Warnings for a workload whose pods would be refused, or whose rollout would never end.
//!
//! Kubernetes replaces an old pod only while enough others are Ready. With `readiness: holder` a new pod cannot be
//! Ready until the old holder has gone, so the strategy must allow for having none.

use serde_json::Value;

use crate::admission::inject::intent::Intent;
use crate::admission::inject::{Facts, SidecarSettings, patch_with};
use crate::names::{READINESS, ROLE};

pub fn pod_template(workload: &Value) -> &Value {
    match workload["kind"].as_str() {
        Some("CronJob") => &workload["spec"]["jobTemplate"]["spec"]["template"],
        _ => &workload["spec"]["template"],
    }
}

pub fn warnings(workload: &Value, settings: &SidecarSettings, facts: &Facts) -> Vec<String> {
    let spec = &workload["spec"];
    let template = pod_template(workload);
    if let Err(refusal) = patch_with(template, settings, facts) {
        return vec![format!("zklock will refuse this workload's pods: {refusal}")];
    }
    let Ok(Some(intent)) = Intent::of(template) else { return vec![] };

    let mut warnings = super::warnings(template, settings, facts);
    if !template["metadata"]["labels"][ROLE].is_null() {
        warnings.push(format!("label {ROLE} is set by the operator: remove it from the pod template and the selector"));
    }
    let cure = match workload["kind"].as_str() {
        _ if !intent.ready_only_as_holder() => None,
        Some("Deployment") => deployment(spec),
        Some("StatefulSet") => stateful_set(spec),
        Some("DaemonSet") => daemon_set(spec),
        _ => None,
    };
    warnings.extend(cure.map(|cure| {
        format!(
            "with {READINESS}: holder, standbys are never Ready and rollouts will stall: {cure}, \
             or route by the label {ROLE} instead"
        )
    }));
    warnings
}

fn deployment(spec: &Value) -> Option<&'static str> {
    let replicas = spec["replicas"].as_u64().unwrap_or(1);
    let rolling = &spec["strategy"]["rollingUpdate"];
    let surge = scaled(&rolling["maxSurge"], replicas, u64::div_ceil);
    let unavailable = match scaled(&rolling["maxUnavailable"], replicas, |share, whole| share / whole) {
        // The controller's own way out when both round to nothing.
        0 if surge == 0 => 1,
        unavailable => unavailable,
    };
    (spec["strategy"]["type"] != "Recreate" && unavailable < replicas)
        .then_some("set spec.strategy.rollingUpdate.maxUnavailable: 100%")
}

fn stateful_set(spec: &Value) -> Option<&'static str> {
    let sound = spec["podManagementPolicy"] == "Parallel" && spec["updateStrategy"]["type"] == "OnDelete";
    (spec["replicas"].as_u64().unwrap_or(1) > 1 && !sound)
        .then_some("set spec.podManagementPolicy: Parallel and spec.updateStrategy.type: OnDelete")
}

fn daemon_set(spec: &Value) -> Option<&'static str> {
    let strategy = &spec["updateStrategy"];
    (strategy["type"] != "OnDelete" && strategy["rollingUpdate"]["maxUnavailable"] != "100%")
        .then_some("set spec.updateStrategy.rollingUpdate.maxUnavailable: 100%")
}

/// A count, or a percentage of `replicas`; 25% when absent.
fn scaled(setting: &Value, replicas: u64, divide: fn(u64, u64) -> u64) -> u64 {
    setting.as_u64().unwrap_or_else(|| {
        let percent = setting.as_str().and_then(|text| text.strip_suffix('%')?.parse().ok()).unwrap_or(25);
        divide(replicas.saturating_mul(percent), 100)
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::admission::inject::tests::{pod, settings};

    fn warned(kind: &str, mut spec: Value, annotations: Value) -> String {
        spec["template"] = pod(annotations);
        warnings(&json!({"kind": kind, "spec": spec}), &settings(), &Facts::default()).join("\n")
    }

    #[test]
    fn a_deployment_is_warned_unless_it_may_lose_every_ready_pod() {
        let rolling = |replicas: u32, unavailable: Value, surge: Value| {
            let update = json!({"maxUnavailable": unavailable, "maxSurge": surge});
            json!({"replicas": replicas, "strategy": {"rollingUpdate": update}})
        };
        for (spec, stalls) in [
            (json!({"replicas": 3}), true),
            (json!({}), true),
            (json!({"replicas": 0}), false),
            (json!({"replicas": 3, "strategy": {"type": "Recreate"}}), false),
            (rolling(3, json!(2), json!(1)), true),
            (rolling(3, json!("99%"), json!(1)), true),
            (rolling(3, json!(3), json!(1)), false),
            (rolling(3, json!("100%"), json!(0)), false),
            (rolling(1, json!("25%"), json!(0)), false),
        ] {
            let warning = warned("Deployment", spec.clone(), json!({READINESS: "holder"}));
            assert_eq!(warning.contains("maxUnavailable"), stalls, "{spec}");
        }
    }

    #[test]
    fn other_workloads_are_told_their_own_setting() {
        let gated = || json!({READINESS: "holder"});
        assert!(warned("StatefulSet", json!({"replicas": 3}), gated()).contains("podManagementPolicy"));
        assert!(warned("DaemonSet", json!({}), gated()).contains("updateStrategy.rollingUpdate.maxUnavailable"));
        let sound = json!({"replicas": 3, "podManagementPolicy": "Parallel", "updateStrategy": {"type": "OnDelete"}});
        assert_eq!(warned("StatefulSet", sound, gated()), "");
        assert_eq!(warned("Job", json!({}), gated()), "");
    }

    #[test]
    fn routing_by_label_draws_no_warning() {
        assert_eq!(warned("Deployment", json!({"replicas": 3}), json!({})), "");
    }

    #[test]
    fn a_template_whose_pods_would_be_refused_is_told_why() {
        assert!(warned("Job", json!({}), json!({"zklock.dev/redyness": "holder"})).contains("zklock.dev/redyness"));
    }
}
