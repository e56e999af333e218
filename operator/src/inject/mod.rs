//! Turns a labelled pod into one that contends. Pure: the patch depends on the pod and the settings alone.
//!
//! ```text
//! pod ─► Intent (what its label and annotations ask, or a refusal) ─► sidecar container ─► add-only patch
//! ```
//!
//! Pods are read as plain JSON, since a typed pod would drop the fields of newer Kubernetes versions.

mod intent;
mod patch;
pub mod rollout;
mod sidecar;
#[cfg(test)]
mod tests;
mod wrap;

pub use intent::Refusal;
pub use patch::patch;
use serde_json::Value;
pub use sidecar::{SidecarSettings, dns_warning};

const SHARED_DIR: &str = "/run/zklock";
const SOCKET: &str = "/run/zklock/zklock.sock";
const BINARY: &str = "/run/zklock/zklock";
const SOCKET_VARIABLE: &str = "ZKLOCK_SOCKET";
const SHARED_VOLUME: &str = "zklock";
const IDENTITY_VOLUME: &str = "zklock-identity";

/// The items of a JSON array that may be absent.
fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// One of the user's containers.
struct Container<'a> {
    /// `initContainers` or `containers`.
    list: &'static str,
    index: usize,
    json: &'a Value,
}

impl Container<'_> {
    fn name(&self) -> &str {
        self.json["name"].as_str().unwrap_or_default()
    }

    fn pointer(&self, field: &str) -> String {
        format!("/spec/{}/{}/{field}", self.list, self.index)
    }
}

fn containers(pod: &Value) -> impl Iterator<Item = Container<'_>> {
    ["initContainers", "containers"]
        .into_iter()
        .flat_map(|list| {
            items(&pod["spec"][list]).iter().enumerate().map(move |(index, json)| Container { list, index, json })
        })
        .filter(|container| !(container.list == "initContainers" && sidecar::is_ours(container.json)))
}
