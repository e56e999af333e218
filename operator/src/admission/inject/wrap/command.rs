//! The wrapper's command line: what the container would have run, and how it would have been stopped.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;

use crate::admission::images::{ImageConfig, Lookup};
use crate::admission::inject::intent::{Intent, Refusal};
use crate::admission::inject::{BINARY, Container, items};
use crate::names::{ENTRYPOINT, RUN};

/// Kubernetes' default for `terminationGracePeriodSeconds`.
const DEFAULT_GRACE_SECONDS: u64 = 30;
/// A century. Kubernetes takes longer ones than a duration can hold.
const LONGEST_GRACE_SECONDS: u64 = 100 * 365 * 86_400;

/// What differs between an image's platforms. It is an entry of `zklock run --platform-commands`.
#[derive(Clone, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
struct Program {
    command: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    stop_signal: Option<String>,
}

/// Whether only the image can say what the container runs.
pub fn comes_from_image(container: &Container, intent: &Intent) -> bool {
    items(&container.json["command"]).is_empty() && intent.entrypoint.is_none()
}

/// The container's own stop signal, which outranks its image's.
pub fn own_stop_signal<'a>(container: &Container<'a>) -> Option<&'a str> {
    container.json["lifecycle"]["stopSignal"].as_str()
}

/// The container's new `command`. Its `args` stay as they are, and Kubernetes appends them.
pub fn wrapped(
    pod: &Value,
    container: &Container,
    intent: &Intent,
    lookup: &Lookup,
    rejoin: bool,
) -> Result<Vec<Value>, Refusal> {
    let programs = programs(container, intent, lookup)?;
    let first = programs.values().next().cloned().unwrap_or_default();
    let platforms_agree = programs.values().all(|program| *program == first);
    let grace = pod["spec"]["terminationGracePeriodSeconds"].as_u64().unwrap_or(DEFAULT_GRACE_SECONDS);
    let grace = grace.min(LONGEST_GRACE_SECONDS);

    let mut words = vec![BINARY.to_owned(), "run".to_owned()];
    if rejoin {
        words.push("--rejoin".to_owned());
    }
    words.push(format!("--grace={grace}s"));
    if let Some(signal) = own_stop_signal(container) {
        words.push(format!("--stop-signal={signal}"));
    } else if platforms_agree && let Some(signal) = &first.stop_signal {
        words.push(format!("--stop-signal={signal}"));
    }
    if platforms_agree {
        words.push("--".to_owned());
        words.extend(first.command);
    } else {
        words.push(format!("--platform-commands={}", serde_json::json!(programs)));
        words.push("--".to_owned());
    }

    // A stated command is the user's to expand. Everything else must arrive as it is written.
    let stated = items(&container.json["command"]);
    if stated.is_empty() {
        words.extend(intent.entrypoint.iter().flatten().cloned());
    }
    let mut command: Vec<Value> = words.iter().map(|word| word.replace('$', "$$").into()).collect();
    command.extend_from_slice(stated);
    Ok(command)
}

/// What each platform of the image contributes. Without the image, that is nothing.
fn programs(container: &Container, intent: &Intent, lookup: &Lookup) -> Result<BTreeMap<String, Program>, Refusal> {
    let needs_command = comes_from_image(container, intent);
    let refusal = |cause: &str| {
        Refusal(format!(
            "annotation {RUN}: container {:?} has no command, and the entrypoint of its image {} is not known: \
             {cause}. Give it in the annotation {ENTRYPOINT}, such as '[\"/bin/app\", \"--flag\"]', or set command",
            container.name(),
            container.json["image"],
        ))
    };
    let platforms = match lookup {
        Lookup::Found(image) => &image.platforms,
        Lookup::LeftToPods => return Ok(BTreeMap::new()),
        _ if !needs_command => return Ok(BTreeMap::new()),
        Lookup::Failed(failure) => return Err(refusal(&failure.to_string())),
        Lookup::NotAsked => return Err(refusal("no registry was asked")),
    };

    let has_args = !items(&container.json["args"]).is_empty();
    let mut programs = BTreeMap::new();
    for (platform, config) in platforms {
        let mut program = Program::default();
        if needs_command {
            program.command = command_of(config, has_args);
        }
        if own_stop_signal(container).is_none() {
            program.stop_signal = config.stop_signal.clone();
        }
        programs.insert(platform.clone(), program);
    }
    if needs_command && !has_args && programs.values().all(|program| program.command.is_empty()) {
        return Err(refusal("the image has neither an Entrypoint nor a Cmd"));
    }
    Ok(programs)
}

/// A container's `args` take the place of the image's `Cmd`.
fn command_of(config: &ImageConfig, has_args: bool) -> Vec<String> {
    // `ENTRYPOINT [""]` is how an image clears its parent's, and runtimes read it so.
    let mut command = if config.entrypoint == [""] { vec![] } else { config.entrypoint.clone() };
    if !has_args {
        command.extend_from_slice(&config.cmd);
    }
    command
}
