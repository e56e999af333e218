//! What `zklock.dev/readiness: proven` needs at admission.

use std::time::Duration;

use serde_json::Value;
use zklock_lock::duration;

use crate::admission::inject::intent::{Intent, Readiness, Refusal};
use crate::admission::inject::probes::{FAILURE_THRESHOLD, INITIAL_DELAY, PERIOD, ProbeNumber, SUCCESS_THRESHOLD};
use crate::admission::inject::{BINARY, container_named};
use crate::names::{READINESS, RUN, TRIAL_TIMEOUT};

/// How long a trial may take, beyond the waits that the container's probes ask for.
pub const DEFAULT_TRIAL_TIMEOUT: Duration = Duration::from_secs(30);
/// A longer one would not be read back as a duration.
const LONGEST_TRIAL_TIMEOUT: Duration = Duration::from_secs(365 * 86_400);

pub fn parse_trial_timeout(text: &str) -> Option<Duration> {
    duration::parse(text).ok().filter(|timeout| *timeout >= Duration::from_secs(1))
}

/// Whether this is what the injector left in the place of a container's own readiness probe.
pub fn is_moved_readiness_probe(command: &[String]) -> bool {
    command == [BINARY, "probe", "readiness"]
}

/// Refuses an annotation that would do nothing.
pub fn check(intent: &Intent) -> Result<(), Refusal> {
    let is_proven = intent.readiness == Some(Readiness::Proven);
    if is_proven && intent.run.is_none() {
        return Err(Refusal(format!(
            "annotation {READINESS}: proven is for the container that {RUN} names, since any other runs on standbys too \
             and proves itself by its own probes: add that annotation, or remove this one"
        )));
    }
    if intent.trial_timeout.is_some() && !is_proven {
        return Err(Refusal(format!(
            "annotation {TRIAL_TIMEOUT} does nothing without {READINESS}: proven: add that annotation, or remove this one"
        )));
    }
    Ok(())
}

/// The annotation for a pod that needs a timeout and states none.
pub fn missing_timeout(pod: &Value, intent: &Intent) -> Option<String> {
    timeout(pod, intent).filter(|_| intent.trial_timeout.is_none()).map(duration::format)
}

/// `None` for a pod that needs no proof. It reads the probes, so they must not have been moved yet.
pub fn timeout(pod: &Value, intent: &Intent) -> Option<Duration> {
    if intent.readiness != Some(Readiness::Proven) {
        return None;
    }
    if let Some(stated) = intent.trial_timeout {
        return Some(stated);
    }
    let container = container_named(pod, intent.run?)?;
    let number =
        |probe: &Value, (field, default): ProbeNumber| probe[field].as_u64().filter(|n| *n > 0).unwrap_or(default);
    let wait = |probe: &Value, periods: u64| {
        let seconds = number(probe, PERIOD).saturating_mul(periods);
        Duration::from_secs(seconds.saturating_add(number(probe, INITIAL_DELAY)))
    };
    let (startup, readiness) = (&container.json["startupProbe"], &container.json["readinessProbe"]);
    let mut timeout = DEFAULT_TRIAL_TIMEOUT.saturating_add(wait(readiness, number(readiness, SUCCESS_THRESHOLD) - 1));
    if startup.is_object() {
        timeout = timeout.saturating_add(wait(startup, number(startup, FAILURE_THRESHOLD)));
    }
    Some(timeout.min(LONGEST_TRIAL_TIMEOUT))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::admission::inject::patch;
    use crate::admission::inject::tests::{injected, pod, settings, with};
    use crate::names::{ACQUIRE, PROVEN};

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
