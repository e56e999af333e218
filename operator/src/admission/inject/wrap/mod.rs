//! `zklock.dev/run`: which container is wrapped, and whether it can be.

pub mod command;
pub mod image;
pub mod probes;
#[cfg(test)]
mod tests;
pub mod trial;

use serde_json::Value;

use crate::admission::images::Lookup;
use crate::admission::inject::intent::{Intent, Readiness, Refusal};
use crate::admission::inject::{BINARY, Container, container_named, containers, items, sidecar};
use crate::names::{READINESS, RUN};

pub struct Wrapping<'a> {
    pub container: Container<'a>,
    /// The container's fields that are still to be set.
    pub fields: Vec<(&'static str, Value)>,
}

pub fn wrapping<'a>(pod: &'a Value, intent: &Intent, lookup: &Lookup) -> Result<Option<Wrapping<'a>>, Refusal> {
    let Some(name) = intent.run else { return Ok(None) };
    let refuse = |cause: String| Err(Refusal(format!("annotation {RUN}: {cause}")));

    let Some(container) = container_named(pod, name) else {
        let known: Vec<_> = containers(pod).map(|container| container.name().to_owned()).collect();
        return refuse(format!("this pod has no container {name:?}: name one of {}", known.join(", ")));
    };

    // Only a container that Kubernetes would start again whatever its exit code is meant to run for ever.
    let policy = container.json["restartPolicy"].as_str();
    let is_init = container.list == "initContainers";
    let long_running = match is_init {
        true => policy == Some("Always"),
        false => policy.or(pod["spec"]["restartPolicy"].as_str()).unwrap_or("Always") == "Always",
    };
    if is_init && !long_running && intent.ready_only_as_holder() {
        return refuse(format!(
            "init container {name:?} gives the lock up when it ends, so with {READINESS}: holder the pod would \
             never be Ready: remove that annotation"
        ));
    }
    if !long_running && intent.readiness == Some(Readiness::Proven) {
        return refuse(format!(
            "container {name:?} runs to an end, so its exit code says whether it works and {READINESS}: proven has \
             nothing to prove: remove that annotation"
        ));
    }

    let mut fields = vec![];
    if !is_wrapped(pod, &container) {
        fields.push(("command", command::wrapped(pod, &container, intent, lookup, long_running)?.into()));
        if let Lookup::Found(found) = lookup
            && command::comes_from_image(&container, intent)
        {
            fields.extend(image::pinned(&container, &found.digest));
        }
    }
    Ok(Some(Wrapping { container, fields }))
}

/// Whether the user began the command with the wrapper, or it was put there when the pod was last sent here.
pub fn is_wrapped(pod: &Value, container: &Container) -> bool {
    let command = items(&container.json["command"]);
    if matches!(command, [program, verb, ..] if program == BINARY && verb == "run") {
        return true;
    }
    if command.is_empty() || sidecar::position(pod).is_none() {
        return false;
    }
    // Another webhook may have put its own program first, and moved our words to `args` or into a shell's script.
    let words: Vec<_> = command.iter().chain(items(&container.json["args"])).filter_map(Value::as_str).collect();
    let line = words.join(" ").replace(['\'', '"'], "");
    line.contains(&format!("{BINARY} run --grace=")) || line.contains(&format!("{BINARY} run --rejoin --grace="))
}
