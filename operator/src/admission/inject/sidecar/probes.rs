//! How the kubelet probes the sidecar: on its port, or else with commands that go through the socket.

use serde_json::{Value, json};
use zklock_contract::kubelet::{Exec, HEALTHZ_PATH, HELD_PATH, READY_PATH};

use super::mesh;
use crate::admission::inject::intent::Intent;
use crate::workload::Pod;

/// A mesh would send the kubelet's requests through its proxy, which may start later.
pub fn are_commands(pod: &Pod, intent: &Intent) -> bool {
    mesh::is_meshed(pod) || (pod.spec.host_network && intent.port.is_none())
}

/// By their fields. Without a port they are commands.
pub fn probes(intent: &Intent, port: Option<u16>, await_ready: bool) -> Vec<(&'static str, Value)> {
    let probe = |path: &str, exec: Exec, period: u32, failures: u32| {
        let (kind, action) = match port {
            Some(port) => ("httpGet", json!({"path": path, "port": port})),
            None => ("exec", json!({"command": exec.command()})),
        };
        json!({kind: action, "periodSeconds": period, "failureThreshold": failures, "timeoutSeconds": 3})
    };
    let mut probes = vec![
        ("startupProbe", probe(HEALTHZ_PATH, Exec::Healthz, 1, 120)),
        // Patient, because a restart costs the pod its place in the queue.
        ("livenessProbe", probe(HEALTHZ_PATH, Exec::Healthz, 20, 4)),
    ];
    if intent.ready_only_as_holder() {
        // While the operator is down, the gate stays open. This keeps a pod unready that has lost the lock, or that has
        // it again and is still starting.
        let (path, exec) = if await_ready { (READY_PATH, Exec::Ready) } else { (HELD_PATH, Exec::Held) };
        probes.push(("readinessProbe", probe(path, exec, 1, 1)));
    }
    probes
}
