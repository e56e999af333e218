//! What a probe or a hook does, with the ports and variables that only the pod's spec can resolve.
//!
//! The API server validates a pod after it has been patched, and so never sees these. They are checked here instead.

use std::collections::HashMap;

use serde_json::{Map, Value, json};

use crate::admission::inject::items;

/// The probes travel in one environment variable, which Linux limits to 128 KiB.
const LONGEST_COMMAND: usize = 100 << 10;

const EXEC: (&str, &[&str]) = ("exec", &["command"]);
const HTTP_GET: (&str, &[&str]) = ("httpGet", &["scheme", "host", "port", "path", "httpHeaders"]);
const TCP_SOCKET: (&str, &[&str]) = ("tcpSocket", &["host", "port"]);
const GRPC: (&str, &[&str]) = ("grpc", &["port", "service"]);
const SLEEP: (&str, &[&str]) = ("sleep", &["seconds"]);

/// `fields` are the probe's, less its numbers.
pub fn of_probe(fields: &Map<String, Value>, container: &Value) -> Result<Value, String> {
    let mut action = resolve(fields, &[EXEC, HTTP_GET, TCP_SOCKET, GRPC], container)?;
    // The kubelet expands variables in a probe's command, and not in a hook's.
    let variables = items(&container["env"]).iter();
    let env = variables
        .filter_map(|variable| Some((variable["name"].as_str()?, variable["value"].as_str().unwrap_or_default())))
        .collect();
    let mut room = LONGEST_COMMAND;
    for word in action.pointer_mut("/exec/command").and_then(Value::as_array_mut).into_iter().flatten() {
        let expanded = expand(word.as_str().unwrap_or_default(), &env, room)
            .ok_or("exec.command is over 100 KiB with its variables expanded: put it in a script")?;
        room -= expanded.len();
        *word = expanded.into();
    }
    Ok(action)
}

pub fn of_hook(fields: &Map<String, Value>, container: &Value) -> Result<Value, String> {
    resolve(fields, &[EXEC, HTTP_GET, SLEEP], container)
}

pub fn number(field: &str, value: &Value) -> Result<u64, String> {
    value.as_u64().ok_or_else(|| format!("{field} is {value}: use a whole number that is not negative"))
}

fn resolve(fields: &Map<String, Value>, known: &[(&str, &[&str])], container: &Value) -> Result<Value, String> {
    let unknown = |field: &str| {
        format!("this version of zklock does not know the field {field}: remove it, or make the check an exec probe")
    };
    let mut actions = Vec::new();
    for (kind, action) in fields.iter().filter(|(_, action)| !action.is_null()) {
        let (_, known_fields) = known.iter().find(|(name, _)| name == kind).ok_or_else(|| unknown(kind))?;
        let mut action = action.as_object().cloned().unwrap_or_default();
        action.retain(|_, value| !value.is_null());
        if let Some(field) = action.keys().find(|field| !known_fields.contains(&field.as_str())) {
            return Err(unknown(&format!("{kind}.{field}")));
        }
        let mut action = Value::Object(action);
        if known_fields.contains(&"port") {
            action["port"] = port(&action["port"], container)?;
        }
        check(kind, &action)?;
        actions.push(json!({kind: action}));
    }
    match <[Value; 1]>::try_from(actions) {
        Ok([action]) => Ok(action),
        Err(_) => {
            let kinds: Vec<_> = known.iter().map(|(kind, _)| *kind).collect();
            Err(format!("give exactly one of {}", kinds.join(", ")))
        }
    }
}

fn check(kind: &str, action: &Value) -> Result<(), String> {
    let is_header_name = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    let mut header_names = items(&action["httpHeaders"]).iter().map(|header| &header["name"]);
    if kind == "exec" && items(&action["command"]).is_empty() {
        return Err("exec.command is empty: give a command".into());
    }
    if kind == "sleep" {
        number("sleep.seconds", &action["seconds"])?;
    }
    if let Some(scheme) = action.get("scheme").filter(|scheme| *scheme != "HTTP" && *scheme != "HTTPS") {
        return Err(format!("httpGet.scheme is {scheme}: use HTTP or HTTPS"));
    }
    if let Some(name) = header_names.find(|name| !name.as_str().is_some_and(is_header_name)) {
        return Err(format!("{name} cannot name a header: use letters, digits and '-'"));
    }
    Ok(())
}

/// A name that the container does not declare stays. Kubernetes admits it, and the probe then never has a verdict.
fn port(port: &Value, container: &Value) -> Result<Value, String> {
    if port.is_string() {
        let declared = items(&container["ports"]).iter().find(|declared| declared["name"] == *port);
        return Ok(declared.map_or(port, |declared| &declared["containerPort"]).clone());
    }
    match port.as_u64() {
        Some(1..=65535) => Ok(port.clone()),
        _ => Err(format!("the port is {port}: use a number from 1 to 65535, or the name of a port of this container")),
    }
}

/// Expands `$(NAME)` and `$$` as the kubelet does in a probe: once, and from each variable's `value` as it is written.
/// None if that takes more than `room` bytes.
fn expand(word: &str, env: &HashMap<&str, &str>, room: usize) -> Option<String> {
    // No reference starts after the last bracket, so the search for one need not be repeated there.
    let unclosed_tail = word.len() - word.rfind(')').map_or(0, |last| last + 1);
    let mut expanded = String::new();
    let mut rest = word;
    while let Some((before, after)) = rest.split_once('$') {
        expanded.push_str(before);
        let inside = after.strip_prefix('(').filter(|inside| inside.len() > unclosed_tail);
        if let Some((name, after_name)) = inside.and_then(|inside| inside.split_once(')')) {
            match env.get(name) {
                Some(value) => expanded.push_str(value),
                None => expanded.push_str(&format!("$({name})")),
            }
            rest = after_name;
        } else {
            expanded.push('$');
            rest = after.strip_prefix('$').unwrap_or(after);
        }
        if expanded.len() > room {
            return None;
        }
    }
    expanded.push_str(rest);
    if expanded.len() <= room { Some(expanded) } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_that_expands_without_bound_is_refused_before_it_is_built() {
        let container = json!({"env": [{"name": "A", "value": "a".repeat(60_000)}]});
        let probe = |command: Value| of_probe(json!({"exec": {"command": command}}).as_object().unwrap(), &container);
        assert!(probe(json!(["$(A)"])).is_ok());
        assert!(probe(json!(["$(A)", "$(A)"])).unwrap_err().contains("100 KiB"));
        assert!(probe(json!(["$(A)".repeat(500_000)])).unwrap_err().contains("100 KiB"));
    }
}
