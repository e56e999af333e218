//! How long the trial of a pod with `zklock.dev/readiness: proven` may take.

use std::time::Duration;

use zklock_lock::duration;

use crate::admission::inject::intent::{Intent, Readiness};
use crate::workload::Pod;
use crate::workload::probe::Probe;
use crate::workload::trial_timeout;

/// A longer one would not be read back as a duration.
const LONGEST_TRIAL_TIMEOUT: Duration = Duration::from_secs(365 * 86_400);

/// The annotation for a pod that needs a timeout and states none.
pub fn missing_timeout(pod: &Pod, intent: &Intent) -> Option<String> {
    timeout(pod, intent).filter(|_| intent.trial_timeout.is_none()).map(duration::format)
}

/// `None` for a pod that needs no proof. It reads the probes, so they must not have been moved yet.
pub fn timeout(pod: &Pod, intent: &Intent) -> Option<Duration> {
    if intent.readiness != Some(Readiness::Proven) {
        return None;
    }
    if let Some(stated) = intent.trial_timeout {
        return Some(stated);
    }
    let (_, container) = pod.container_named(intent.run?)?;
    let wait = |probe: &Probe, periods: u32| {
        Duration::from_secs(u64::from(probe.period()) * u64::from(periods) + u64::from(probe.initial_delay()))
    };
    let startup = container.startup_probe.as_ref().map(|probe| wait(probe, probe.failures()));
    let readiness = container.readiness_probe.as_ref().map(|probe| wait(probe, probe.successes() - 1));
    let timeout = trial_timeout::DEFAULT + startup.unwrap_or_default() + readiness.unwrap_or_default();
    Some(timeout.min(LONGEST_TRIAL_TIMEOUT))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use crate::admission::inject::tests::{injected, patch, pod, settings, with};
    use crate::names::{ACQUIRE, PROVEN, READINESS, RUN, TRIAL_TIMEOUT};

    fn proven() -> Value {
        pod(json!({RUN: "app", READINESS: "proven"}))
    }

    fn timeout_with(probes: Value) -> Value {
        let pod = with(proven(), |pod| json_patch::merge(&mut pod["spec"]["containers"][0], &probes));
        let once = injected(&pod);
        assert_eq!(injected(&once), once);
        once["metadata"]["annotations"][TRIAL_TIMEOUT].clone()
    }

    #[test]
    fn the_pod_gets_a_gate_of_its_own_and_its_standbys_can_be_ready() {
        let pod = injected(&proven());
        assert_eq!(pod["spec"]["readinessGates"], json!([{"conditionType": PROVEN}]));
        assert!(pod["spec"]["initContainers"][0]["readinessProbe"].is_null());
    }

    #[test]
    fn the_timeout_leaves_the_probes_the_time_that_they_ask_for() {
        let exec = json!({"command": ["true"]});
        assert_eq!(timeout_with(json!({})), "30s");
        let readiness = json!({"exec": exec, "initialDelaySeconds": 7, "successThreshold": 2, "failureThreshold": 99});
        assert_eq!(timeout_with(json!({"readinessProbe": readiness})), "47s");
        assert_eq!(timeout_with(json!({"startupProbe": {"exec": exec, "failureThreshold": 30}})), "5m30s");
        let endless = json!({"exec": exec, "failureThreshold": i32::MAX, "periodSeconds": i32::MAX});
        assert_eq!(timeout_with(json!({"startupProbe": endless})), "8760h");

        let stated = with(proven(), |pod| pod["metadata"]["annotations"][TRIAL_TIMEOUT] = "90s".into());
        assert_eq!(injected(&stated)["metadata"]["annotations"][TRIAL_TIMEOUT], "90s");
    }

    #[test]
    fn what_could_mean_nothing_is_refused_with_the_cure() {
        let in_init_container = with(proven(), |pod| {
            pod["spec"]["initContainers"] = pod["spec"]["containers"].take();
            pod["spec"]["containers"] = json!([{"name": "web"}]);
        });
        for (pod, cause) in [
            (pod(json!({READINESS: "proven"})), "add that annotation"),
            (pod(json!({READINESS: "proven", ACQUIRE: "on-demand"})), "remove one of the two"),
            (pod(json!({RUN: "app", READINESS: "Proven"})), "\"proven\""),
            (pod(json!({RUN: "app", TRIAL_TIMEOUT: "1m"})), "does nothing without"),
            (pod(json!({RUN: "app", READINESS: "proven", TRIAL_TIMEOUT: "60"})), "such as 90s"),
            (pod(json!({RUN: "app", READINESS: "proven", TRIAL_TIMEOUT: "0s"})), "1s or more"),
            (with(proven(), |pod| pod["spec"]["restartPolicy"] = "Never".into()), "runs to an end"),
            (in_init_container, "runs to an end"),
        ] {
            let refusal = patch(&pod, &settings()).unwrap_err().to_string();
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}
