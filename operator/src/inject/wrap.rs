//! `zklock.dev/run`: which container is wrapped, and whether it can be.

use serde_json::Value;

use super::intent::{Intent, Refusal};
use super::{BINARY, Container, containers, items};
use crate::names::{HEALTH, READINESS, ROLE, RUN};

/// The wrapped container, and the words still to be put before its command.
pub fn wrapping<'a>(pod: &'a Value, intent: &Intent) -> Result<Option<(Container<'a>, Vec<&'static str>)>, Refusal> {
    let Some(name) = intent.run else { return Ok(None) };
    let refuse = |cause: String| Err(Refusal(format!("annotation {RUN}: {cause}")));

    let Some(container) = containers(pod).find(|container| container.name() == name) else {
        let known: Vec<_> = containers(pod).map(|container| container.name().to_owned()).collect();
        return refuse(format!("this pod has no container {name:?}: name one of {}", known.join(", ")));
    };
    let command = items(&container.json["command"]);
    if command.is_empty() {
        return refuse(format!(
            "container {name:?} has no command, and its image's entrypoint cannot be seen from here: \
             set command to that entrypoint"
        ));
    }

    // Only a container that Kubernetes would start again whatever its exit code is meant to run for ever.
    let policy = container.json["restartPolicy"].as_str();
    let is_init = container.list == "initContainers";
    let long_running = match is_init {
        true => policy == Some("Always"),
        false => policy.or(pod["spec"]["restartPolicy"].as_str()).unwrap_or("Always") == "Always",
    };
    if is_init && !long_running && intent.ready_only_as_holder {
        return refuse(format!(
            "init container {name:?} gives the lock up when it ends, so with {READINESS}: holder the pod would \
             never be Ready: remove that annotation"
        ));
    }
    if let Some(cause) = probe_that_fails_a_standby(&container, intent) {
        return refuse(cause);
    }

    let words = match command {
        [program, verb, ..] if program == BINARY && verb == "run" => vec![],
        _ if long_running => vec![BINARY, "run", "--rejoin", "--"],
        _ => vec![BINARY, "run", "--"],
    };
    Ok(Some((container, words)))
}

/// A standby's command is not running, so it fails every probe that does not first ask who holds.
fn probe_that_fails_a_standby(container: &Container, intent: &Intent) -> Option<String> {
    let blind = |probe: &str| {
        let probe = &container.json[probe];
        let asks = items(&probe["exec"]["command"]).iter().filter_map(Value::as_str).any(|word| word.contains(BINARY));
        probe.is_object() && !asks
    };
    let (probe, harm, cure) = if let Some(probe) = ["livenessProbe", "startupProbe"].into_iter().find(|p| blind(p)) {
        (probe, "kill every standby", format!("put its URL in the annotation {HEALTH}"))
    } else if blind("readinessProbe") && !intent.ready_only_as_holder {
        ("readinessProbe", "leave standbys unready and stall rollouts", format!("select {ROLE}: holder in the Service"))
    } else {
        return None;
    };
    Some(format!(
        "the {probe} of container {:?} would {harm}, since a standby's command is not running: remove it and {cure}, \
         or make it an exec probe of the form sh -c '! {BINARY} check || YOUR-CHECK'",
        container.name()
    ))
}
