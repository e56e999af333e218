//! A warning for a wrapped command that must be PID 1, where `zklock run` will not or cannot give it a PID namespace.

use serde_json::Value;

use crate::admission::inject::intent::Intent;
use crate::admission::inject::{Container, Facts, items, wrap};

const VARIABLE: &str = "ZKLOCK_PID_1";
/// The values of it that `zklock run` takes as true.
const TRUE: [&str; 6] = ["true", "t", "yes", "y", "on", "1"];

pub fn warning(pod: &Value, intent: &Intent, facts: &Facts) -> Option<String> {
    let wrap::Wrapping { container, fields } = wrap::wrapping(pod, intent, &facts.image).ok()??;
    let command = fields.iter().find(|(field, _)| *field == "command");
    let command = command.map_or(&container.json["command"], |(_, command)| command);
    let words: Vec<&str> =
        items(command).iter().chain(items(&container.json["args"])).filter_map(Value::as_str).collect();
    let (flags, program) = words.split_at(words.iter().position(|word| *word == "--")? + 1);

    let env = items(&container.json["env"]);
    let value =
        env.iter().rfind(|variable| variable["name"] == VARIABLE).and_then(|variable| variable["value"].as_str());
    let is_asked_for = value.is_some_and(|value| TRUE.contains(&value.to_lowercase().as_str()));
    let is_needed =
        is_asked_for || must_be_pid_1(program) || flags.iter().any(|flag| some_platform_must_be_pid_1(flag));
    let cause = if !is_needed {
        return None;
    } else if forbids_namespaces(pod, &container) {
        "its securityContext forbids the namespace for that: set command to the program that the init system would \
         start, or set seccompProfile to Unconfined and keep the default capabilities"
            .to_owned()
    } else if !is_asked_for && !flags.contains(&"--rejoin") {
        format!("`zklock run` takes that place: set the variable {VARIABLE}=true in the container")
    } else {
        return None;
    };
    Some(format!("container {:?} looks as if it must be PID 1, and {cause}", container.name()))
}

fn must_be_pid_1(program: &[&str]) -> bool {
    let is_init_system = |name: &&str| matches!(*name, "/init" | "/sbin/init") || name.ends_with("/systemd");
    program.first().is_some_and(is_init_system) || program.iter().any(|script| tests_own_pid(script))
}

fn some_platform_must_be_pid_1(flag: &str) -> bool {
    let platforms = flag.strip_prefix("--platform-commands=").and_then(|json| serde_json::from_str::<Value>(json).ok());
    platforms.iter().filter_map(Value::as_object).flat_map(|platforms| platforms.values()).any(|platform| {
        must_be_pid_1(&items(&platform["command"]).iter().filter_map(Value::as_str).collect::<Vec<_>>())
    })
}

/// Whether a shell script compares `$$` with 1. A manifest writes that `$$$$`, since Kubernetes halves dollar signs.
fn tests_own_pid(script: &str) -> bool {
    let words: Vec<&str> =
        script.split(|c: char| c.is_whitespace() || "\"'[]();".contains(c)).filter(|word| !word.is_empty()).collect();
    words.windows(3).any(|test| {
        matches!(test, ["$$" | "$$$$", _, "1"] | ["1", _, "$$" | "$$$$"])
            && matches!(test[1], "=" | "==" | "!=" | "-eq" | "-ne" | "-gt")
    })
}

/// Runtimes' seccomp profiles keep namespaces for CAP_SYS_ADMIN, and root needs CAP_SETFCAP to be root in a new one.
fn forbids_namespaces(pod: &Value, container: &Container) -> bool {
    let context = &container.json["securityContext"];
    let effective = |field: &str| context.get(field).unwrap_or(&pod["spec"]["securityContext"][field]);
    let lists = |list: &str, name: &str| {
        let mut capabilities = items(&context["capabilities"][list]).iter().filter_map(Value::as_str);
        capabilities.any(|each| each == "ALL" || each.trim_start_matches("CAP_") == name)
    };
    if context["privileged"] == true || lists("add", "SYS_ADMIN") {
        return false;
    }
    let is_filtered = matches!(effective("seccompProfile")["type"].as_str(), Some("RuntimeDefault" | "Localhost"));
    let may_be_root = effective("runAsUser").as_u64().map_or(*effective("runAsNonRoot") != true, |uid| uid == 0);
    is_filtered || (may_be_root && lists("drop", "SETFCAP") && !lists("add", "SETFCAP"))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::admission::inject::tests::pod;
    use crate::names::{ENTRYPOINT, RUN};

    /// Of a pod with these fields in its spec and in its container, whose image starts with `/init`.
    fn warned(spec: Value, container: Value) -> String {
        let mut pod = pod(json!({RUN: "app", ENTRYPOINT: r#"["/init"]"#}));
        json_patch::merge(&mut pod["spec"]["containers"][0], &json!({"command": null}));
        json_patch::merge(&mut pod["spec"]["containers"][0], &container);
        json_patch::merge(&mut pod["spec"], &spec);
        warning(&pod, &Intent::of(&pod).unwrap().unwrap(), &Facts::default()).unwrap_or_default()
    }

    #[test]
    fn a_command_that_runs_once_is_told_to_ask_for_pid_1() {
        let once = || json!({"restartPolicy": "Never"});
        assert_eq!(warned(json!({}), json!({})), "");
        assert!(warned(once(), json!({})).contains("ZKLOCK_PID_1=true"));
        assert_eq!(warned(once(), json!({"env": [{"name": VARIABLE, "value": "true"}]})), "");
        for (script, must) in [
            ("[ $$ = 1 ] || exit 100", true),
            ("if test \"$$$$\" -ne 1; then exit; fi", true),
            ("echo $$ > 1; /init", false),
            ("[ $$ = 10 ]", false),
        ] {
            let warning = warned(once(), json!({"command": ["sh", "-c"], "args": [script]}));
            assert_eq!(!warning.is_empty(), must, "{script}");
        }
    }

    #[test]
    fn a_security_context_that_forbids_the_namespace_is_named() {
        let filtered = json!({"securityContext": {"seccompProfile": {"type": "RuntimeDefault"}}});
        for (spec, context, forbids) in [
            (&filtered, json!({}), true),
            (&filtered, json!({"seccompProfile": {"type": "Unconfined"}}), false),
            (&filtered, json!({"capabilities": {"add": ["SYS_ADMIN"]}}), false),
            (&json!({}), json!({"capabilities": {"drop": ["ALL"]}}), true),
            (&json!({}), json!({"capabilities": {"drop": ["ALL"]}, "runAsUser": 1000}), false),
        ] {
            let warning = warned(spec.clone(), json!({"securityContext": context}));
            assert_eq!(warning.contains("Unconfined"), forbids, "{spec} {context}");
        }
    }
}
