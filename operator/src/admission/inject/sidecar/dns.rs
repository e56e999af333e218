//! The sidecar's resolver, in a pod that does not use the cluster's DNS.
//!
//! A pod has one `dnsPolicy`, which is the application's to choose. So the sidecar alone is given the operator's
//! `resolv.conf`, in an annotation that it mounts as a file.

use serde_json::{Value, json};

use crate::admission::inject::items;
use crate::names::RESOLV_CONF;

pub const PATH: &str = "/etc/resolv.conf";
const VOLUME: &str = "zklock-dns";
const FILE: &str = "resolv.conf";

/// What the sidecar needs in place of its pod's file, if it needs anything.
pub fn resolv_conf(pod: &Value, servers: &str, operators: &str) -> Option<String> {
    let spec = &pod["spec"];
    let uses_cluster_dns = match spec["dnsPolicy"].as_str().unwrap_or("ClusterFirst") {
        "ClusterFirst" => spec["hostNetwork"] != true,
        "Default" | "None" => false,
        _ => true,
    };
    let servers_are_in_cluster = servers.split([',', ':', '.']).any(|part| part == "svc");
    if uses_cluster_dns || !servers_are_in_cluster || operators.is_empty() {
        return None;
    }
    let mut lines: Vec<String> = operators.lines().map(String::from).collect();
    // A network policy may let the pod reach only its own resolvers, so those are asked next.
    let own = items(&spec["dnsConfig"]["nameservers"]).iter().filter_map(Value::as_str);
    lines.extend(own.map(|address| format!("nameserver {address}")));
    Some(lines.join("\n") + "\n")
}

pub fn volume(pod: &Value) -> Value {
    let item = json!({"path": FILE, "fieldRef": {"fieldPath": field_path()}});
    json!({"name": volume_name(pod), "downwardAPI": {"items": [item]}})
}

pub fn mount(pod: &Value) -> Value {
    json!({"name": volume_name(pod), "mountPath": PATH, "subPath": FILE, "readOnly": true})
}

fn field_path() -> String {
    format!("metadata.annotations['{RESOLV_CONF}']")
}

/// The name is not reserved, so it gets a number if one of the user's volumes has it.
fn volume_name(pod: &Value) -> String {
    let is_ours = |volume: &Value| volume["downwardAPI"]["items"][0]["fieldRef"]["fieldPath"] == field_path();
    let volumes = items(&pod["spec"]["volumes"]);
    let (mut name, mut number) = (VOLUME.to_owned(), 1);
    while volumes.iter().any(|volume| volume["name"] == name && !is_ours(volume)) {
        number += 1;
        name = format!("{VOLUME}-{number}");
    }
    name
}
