//! What a probe or a hook does, with the ports and variables that only the pod's spec can resolve.
//!
//! The API server validates a pod after it has been patched, and so never sees these. They are checked here instead.

use std::collections::HashMap;

use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use zklock_contract::probes::{Action, Header, Hook, HttpGet, Port, Scheme};

use crate::workload::Container;
use crate::workload::probe::{self as stated, Handler, Unknown};

/// The probes travel in one environment variable, which Linux limits to 128 KiB.
const LONGEST_COMMAND: usize = 100 << 10;

pub fn of_probe(handler: &Handler, container: &Container) -> Result<Action, String> {
    all_known("", &handler.unknown)?;
    match (&handler.exec, &handler.http_get, &handler.tcp_socket, &handler.grpc) {
        _ if handler.sleep.is_some() => Err(unknown("sleep")),
        // The kubelet expands variables in a probe's command, and not in a hook's.
        (Some(exec), None, None, None) => Ok(Action::Exec { command: expand_all(command(exec)?, container)? }),
        (None, Some(get), None, None) => Ok(Action::HttpGet(http_get(get, container)?)),
        (None, None, Some(tcp), None) => {
            all_known("tcpSocket.", &tcp.unknown)?;
            Ok(Action::TcpSocket { host: tcp.host.clone(), port: port(&tcp.port, container)? })
        }
        (None, None, None, Some(grpc)) => {
            all_known("grpc.", &grpc.unknown)?;
            Ok(Action::Grpc { port: port_number(grpc.port)?, service: grpc.service.clone() })
        }
        _ => Err("give exactly one of exec, httpGet, tcpSocket, grpc".into()),
    }
}

/// `None` for a hook that zklock cannot perform.
pub fn of_hook(handler: &Handler, container: &Container) -> Option<Hook> {
    match (&handler.exec, &handler.http_get, &handler.sleep) {
        _ if handler.tcp_socket.is_some() || handler.grpc.is_some() || !handler.unknown.is_empty() => None,
        (Some(exec), None, None) => Some(Hook::Exec { command: command(exec).ok()?.to_vec() }),
        (None, Some(get), None) => Some(Hook::HttpGet(http_get(get, container).ok()?)),
        (None, None, Some(sleep)) if sleep.unknown.is_empty() => {
            Some(Hook::Sleep { seconds: sleep.seconds.try_into().ok()? })
        }
        _ => None,
    }
}

fn unknown(field: &str) -> String {
    format!("this version of zklock does not know the field {field}: remove it, or make the check an exec probe")
}

fn all_known(prefix: &str, fields: &Unknown) -> Result<(), String> {
    fields.keys().next().map_or(Ok(()), |field| Err(unknown(&format!("{prefix}{field}"))))
}

fn command(exec: &stated::Exec) -> Result<&[String], String> {
    all_known("exec.", &exec.unknown)?;
    if exec.command.is_empty() { Err("exec.command is empty: give a command".into()) } else { Ok(&exec.command) }
}

fn http_get(get: &stated::HttpGet, container: &Container) -> Result<HttpGet, String> {
    all_known("httpGet.", &get.unknown)?;
    Ok(HttpGet {
        port: port(&get.port, container)?,
        scheme: match get.scheme.as_deref() {
            None | Some("HTTP") => Scheme::Http,
            Some("HTTPS") => Scheme::Https,
            Some(scheme) => return Err(format!("httpGet.scheme is {scheme:?}: use HTTP or HTTPS")),
        },
        host: get.host.clone(),
        path: get.path.clone(),
        http_headers: get.http_headers.iter().map(header).collect::<Result<_, _>>()?,
    })
}

fn header(stated::Header { name, value, unknown }: &stated::Header) -> Result<Header, String> {
    all_known("httpGet.httpHeaders.", unknown)?;
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-') {
        return Err(format!("{name:?} cannot name a header: use letters, digits and '-'"));
    }
    Ok(Header { name: name.clone(), value: value.clone() })
}

/// A name that the container does not declare stays. Kubernetes admits it, and the probe then never has a verdict.
fn port(port: &IntOrString, container: &Container) -> Result<Port, String> {
    match port {
        IntOrString::Int(number) => port_number(*number).map(Port::Number),
        IntOrString::String(name) => {
            let declared = container.ports.iter().find(|declared| declared.name.as_ref() == Some(name));
            // Kubernetes refuses a declared number that is out of range, in its own words.
            let number = declared.and_then(|declared| declared.container_port.try_into().ok());
            Ok(number.map_or_else(|| Port::UnknownName(name.clone()), Port::Number))
        }
    }
}

fn port_number(port: i32) -> Result<u16, String> {
    u16::try_from(port).ok().filter(|port| *port > 0).ok_or_else(|| {
        format!("the port is {port}: use a number from 1 to 65535, or the name of a port of this container")
    })
}

fn expand_all(command: &[String], container: &Container) -> Result<Vec<String>, String> {
    let env = container.env.iter().map(|variable| (variable.name.as_str(), variable.value.as_str())).collect();
    let mut room = LONGEST_COMMAND;
    let expanded = command.iter().map(|word| expand(word, &env, room).inspect(|word| room -= word.len()));
    let expanded: Option<_> = expanded.collect();
    expanded.ok_or_else(|| "exec.command is over 100 KiB with its variables expanded: put it in a script".into())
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
    use serde_json::{Value, json};

    use super::*;
    use crate::workload::read;

    #[test]
    fn a_command_that_expands_without_bound_is_refused_before_it_is_built() {
        let container = read(json!({"env": [{"name": "A", "value": "a".repeat(60_000)}]})).unwrap();
        let probe = |command: Value| of_probe(&read(json!({"exec": {"command": command}})).unwrap(), &container);
        assert!(probe(json!(["$(A)"])).is_ok());
        assert!(probe(json!(["$(A)", "$(A)"])).unwrap_err().contains("100 KiB"));
        assert!(probe(json!(["$(A)".repeat(500_000)])).unwrap_err().contains("100 KiB"));
    }
}
