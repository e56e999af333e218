//! The sidecar's resolver, in a pod that does not use the cluster's DNS.
//!
//! A pod has one `dnsPolicy`, which is the application's to choose. So the sidecar alone is given the operator's
//! `resolv.conf`, in an annotation that it mounts as a file.

use serde_json::{Value, json};

use crate::names::RESOLV_CONF;
use crate::workload::Pod;

pub const PATH: &str = "/etc/resolv.conf";
const VOLUME: &str = "zklock-dns";
const FILE: &str = "resolv.conf";

/// What the sidecar needs in place of its pod's file, if it needs anything.
pub fn resolv_conf(pod: &Pod, servers: &str, operators: &str) -> Option<String> {
    let spec = &pod.spec;
    let uses_cluster_dns = match spec.dns_policy.as_deref().unwrap_or("ClusterFirst") {
        "ClusterFirst" => !spec.host_network,
        "Default" | "None" => false,
        _ => true,
    };
    let servers_are_in_cluster = servers.split([',', ':', '.']).any(|part| part == "svc");
    if uses_cluster_dns || !servers_are_in_cluster || operators.is_empty() {
        return None;
    }
    let mut lines: Vec<String> = operators.lines().map(String::from).collect();
    // A network policy may let the pod reach only its own resolvers, so those are asked next.
    lines.extend(spec.dns_config.nameservers.iter().map(|address| format!("nameserver {address}")));
    Some(lines.join("\n") + "\n")
}

/// The source of the volume.
pub fn downward_api() -> Value {
    json!({"items": [{"path": FILE, "fieldRef": {"fieldPath": field_path()}}]})
}

pub fn mount(pod: &Pod) -> Value {
    json!({"name": volume_name(pod), "mountPath": PATH, "subPath": FILE, "readOnly": true})
}

fn field_path() -> String {
    format!("metadata.annotations['{RESOLV_CONF}']")
}

/// The name is not reserved, so it gets a number if one of the user's volumes has it.
pub fn volume_name(pod: &Pod) -> String {
    let ours = field_path();
    let (mut name, mut number) = (VOLUME.to_owned(), 1);
    while pod.spec.volumes.iter().any(|volume| volume.name == name && volume.shown_field() != Some(&ours)) {
        number += 1;
        name = format!("{VOLUME}-{number}");
    }
    name
}
