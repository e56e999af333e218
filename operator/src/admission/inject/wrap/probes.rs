//! The wrapped container's probes and hooks. They move into a variable, for `zklock run --probes` to play in each run
//! of the command, and the kubelet is left with `zklock probe`, which passes while the command is not running.

mod action;
#[cfg(test)]
mod tests;

use json_patch::PatchOperation;
use serde_json::{Map, Value, json};

use crate::admission::inject::intent::{Intent, Refusal};
use crate::admission::inject::{BINARY, Facts, SOCKET_VARIABLE, container_named, items, sidecar, trial};
use crate::names::{AWAIT_READY_FLAG, RUN};

const VARIABLE: &str = "ZKLOCK_PROBES";
const POD_IP_VARIABLE: &str = "ZKLOCK_POD_IP";
const RUN_FLAG: &str = "--probes";

/// Each probe's field, and its name for `zklock probe`.
const PROBES: [(&str, &str); 3] =
    [("startupProbe", "startup"), ("livenessProbe", "liveness"), ("readinessProbe", "readiness")];

/// The field of one of a probe's numbers, and Kubernetes' default for it.
pub type ProbeNumber = (&'static str, u64);
pub const INITIAL_DELAY: ProbeNumber = ("initialDelaySeconds", 0);
pub const PERIOD: ProbeNumber = ("periodSeconds", 10);
const TIMEOUT: ProbeNumber = ("timeoutSeconds", 1);
pub const SUCCESS_THRESHOLD: ProbeNumber = ("successThreshold", 1);
pub const FAILURE_THRESHOLD: ProbeNumber = ("failureThreshold", 3);
const NUMBERS: [ProbeNumber; 5] = [INITIAL_DELAY, PERIOD, TIMEOUT, SUCCESS_THRESHOLD, FAILURE_THRESHOLD];

const GRACE: &str = "terminationGracePeriodSeconds";
/// What a new holder must get through before it has traffic.
const START: [&str; 3] = ["postStart", "startupProbe", "readinessProbe"];

const GREATEST_NUMBER: u64 = i32::MAX as u64;
/// For starting `zklock probe`, which must not count against the user's timeout.
const SLACK_SECONDS: u64 = 5;
/// A probe that reaches no verdict is tried this often, as by the kubelet.
const TRIES: u64 = 3;

/// The operations to follow `earlier`, which have wrapped the command and added the sidecar.
pub fn operations(
    pod: &Value,
    earlier: &[PatchOperation],
    intent: &Intent,
    facts: &Facts,
) -> Result<Vec<PatchOperation>, Refusal> {
    let Some(name) = intent.run else { return Ok(vec![]) };
    let refusal = |cause: String| Refusal(format!("annotation {RUN}: container {name:?}: {cause}"));
    let mut before = pod.clone();
    json_patch::patch(&mut before, earlier).map_err(|error| refusal(error.to_string()))?;
    let Some(wrapped) = container_named(&before, name) else { return Ok(vec![]) };

    let our_sidecar = items(&before["spec"]["initContainers"]).iter().find(|container| sidecar::is_ours(container));
    let sidecar_port = our_sidecar.map_or(&Value::Null, |sidecar| &sidecar["ports"][0]["containerPort"]);

    let mut after = before.clone();
    let container = &mut after["spec"][wrapped.list][wrapped.index];
    let mut moved = move_probes(container, intent, sidecar_port).map_err(refusal)?;
    moved.extend(move_hooks(container));
    if moved.is_empty() {
        return Ok(vec![]);
    }
    let has_start = START.iter().any(|step| moved.contains_key(*step));
    moved.insert("kubernetes".into(), facts.kubernetes.as_deref().unwrap_or("unknown").into());
    if let Some(timeout) = trial::timeout(pod, intent) {
        moved.insert("readinessGraceSeconds".into(), timeout.as_secs().into());
    }
    store(container, moved).map_err(refusal)?;
    add_run_flag(container).map_err(refusal)?;
    if has_start {
        await_ready(&mut after);
    }
    Ok(json_patch::diff(&before, &after).0)
}

fn move_probes(container: &mut Value, intent: &Intent, sidecar_port: &Value) -> Result<Map<String, Value>, String> {
    let mut moved = Map::new();
    for (field, kind) in PROBES {
        let probe = container.get(field).unwrap_or(&Value::Null);
        let asks_sidecar = probe["httpGet"]["path"] == "/held" && probe["httpGet"]["port"] == *sidecar_port;
        if probe.is_null() || asks_zklock(probe) || (kind == "readiness" && asks_sidecar) {
            continue;
        }
        let own = match resolve_probe(probe, container) {
            Ok(own) => own,
            // These standbys are unready anyway, so the kubelet can make the probe itself.
            Err(_) if kind == "readiness" && intent.ready_only_as_holder() => continue,
            Err(cause) => return Err(format!("{field}: {cause}")),
        };
        container[field] = replacement(kind, &own);
        moved.insert(field.into(), own);
    }
    Ok(moved)
}

/// Such a probe knows about standbys. That includes the ones that an earlier pass put there.
fn asks_zklock(probe: &Value) -> bool {
    let command = items(&probe["exec"]["command"]);
    let names_it = |word: &str| word.contains(BINARY) || word.contains(SOCKET_VARIABLE);
    command.first().is_some_and(|program| program == "zklock") || command.iter().filter_map(Value::as_str).any(names_it)
}

/// The probe as the prober takes it: with all its numbers, and an action that needs nothing more from the pod.
fn resolve_probe(probe: &Value, container: &Value) -> Result<Value, String> {
    let mut rest = probe.as_object().cloned().unwrap_or_default();
    let mut own = json!({});
    for (field, default) in NUMBERS {
        own[field] = match rest.remove(field) {
            Some(given) if given != 0 => action::number(field, &given)?.into(),
            _ => default.into(),
        };
    }
    if let Some(grace) = rest.remove(GRACE) {
        own[GRACE] = action::number(GRACE, &grace)?.into();
    }
    own["action"] = action::of_probe(&rest, container)?;
    Ok(own)
}

/// The probe that the kubelet makes instead. It has no initial delay, since the prober counts that from each run.
fn replacement(kind: &str, own: &Value) -> Value {
    let number = |field: &str| own[field].as_u64().unwrap_or_default();
    // While the command starts, the prober holds an answer back for up to a period.
    let longest = number("periodSeconds").max(TRIES * number("timeoutSeconds"));
    let mut probe = json!({
        "exec": {"command": [BINARY, "probe", kind]},
        "timeoutSeconds": (longest + SLACK_SECONDS).min(GREATEST_NUMBER),
    });
    for field in ["periodSeconds", "successThreshold", "failureThreshold", GRACE] {
        if let Some(value) = own.get(field) {
            probe[field] = value.clone();
        }
    }
    if kind == "startup" {
        // The prober counts these failures, and ends the container itself.
        probe["failureThreshold"] = GREATEST_NUMBER.into();
    }
    probe
}

/// A hook that zklock cannot perform stays with the kubelet, which runs it once for each container.
fn move_hooks(container: &mut Value) -> Map<String, Value> {
    // The kubelet still calls this at a deletion, so it counts the grace period as it would unwrapped.
    let pre_stop = json!({"exec": {"command": [BINARY, "probe", "pre-stop"]}});
    let mut moved = Map::new();
    for field in ["postStart", "preStop"] {
        let hook = container.pointer(&format!("/lifecycle/{field}")).filter(|hook| **hook != pre_stop);
        let Some(hook) = hook.and_then(Value::as_object) else { continue };
        let Ok(own) = action::of_hook(hook, container) else { continue };
        moved.insert(field.into(), own);
        if field == "preStop" {
            container["lifecycle"][field] = pre_stop.clone();
        } else if let Some(hooks) = container["lifecycle"].as_object_mut() {
            hooks.remove(field);
        }
    }
    moved
}

/// Adds to what an earlier pass stored, in case another webhook has given the container a probe since.
fn store(container: &mut Value, moved: Map<String, Value>) -> Result<(), String> {
    let mut env = items(&container["env"]).to_vec();
    let mut stored = Map::new();
    if let Some(earlier) = env.iter().rfind(|variable| variable["name"] == VARIABLE) {
        stored = serde_json::from_str(earlier["value"].as_str().unwrap_or_default())
            .map_err(|_| format!("the variable {VARIABLE} is zklock's: remove it"))?;
    }
    stored.extend(moved);
    env.retain(|variable| variable["name"] != VARIABLE && variable["name"] != POD_IP_VARIABLE);
    // Written JSON's other way, a dollar sign gives Kubernetes nothing to expand.
    env.push(json!({"name": VARIABLE, "value": Value::Object(stored).to_string().replace('$', "\\u0024")}));
    env.push(json!({"name": POD_IP_VARIABLE, "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}));
    container["env"] = env.into();
    Ok(())
}

/// It is a flag, since a variable would also reach a `zklock run` that someone starts with `kubectl exec`.
fn add_run_flag(container: &mut Value) -> Result<(), String> {
    // Another webhook may have put its own program first, and moved our words to `args`.
    for field in ["command", "args"] {
        let Some(words) = container.get_mut(field).and_then(Value::as_array_mut) else { continue };
        let Some(start) = words.windows(2).position(|pair| pair == [BINARY, "run"]) else { continue };
        let is_leading =
            |word: &&Value| word.as_str().is_some_and(|word| word == "--rejoin" || word.starts_with("--grace="));
        // After the words by which a later pass knows the wrapper.
        let place = start + 2 + words[start + 2..].iter().take_while(is_leading).count();
        if words.get(place).is_none_or(|word| word != RUN_FLAG) {
            words.insert(place, RUN_FLAG.into());
        }
        return Ok(());
    }
    let mut words = items(&container["command"]).iter().chain(items(&container["args"])).filter_map(Value::as_str);
    if words.any(|script| script.contains(BINARY) && script.contains(RUN_FLAG)) {
        return Ok(());
    }
    Err("it got its first probe or hook after another webhook hid its command in a script: put that probe or hook \
         in the pod's own manifest"
        .into())
}

fn await_ready(pod: &mut Value) {
    let init_containers = pod["spec"]["initContainers"].as_array_mut().into_iter().flatten();
    for sidecar in init_containers.filter(|container| sidecar::is_ours(container)) {
        if let Some(arguments) = sidecar["args"].as_array_mut()
            && !arguments.contains(&AWAIT_READY_FLAG.into())
        {
            arguments.push(AWAIT_READY_FLAG.into());
        }
        // For a pod that holds again while the operator is down, and so still has its gate open.
        if let Some(path) = sidecar.pointer_mut("/readinessProbe/httpGet/path") {
            *path = "/ready".into();
        }
    }
}
