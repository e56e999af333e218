//! Turns a labelled pod into one that contends. Pure: the patch depends on the pod, the settings and the facts alone.
//!
//! ```text
//! pod ─► Intent (what its label and annotations ask, or a refusal) ─► sidecar container ─► patch
//! ```
//!
//! Pods are read as plain JSON, since a typed pod would drop the fields of newer Kubernetes versions.

pub mod intent;
mod patch;
pub mod sidecar;
#[cfg(test)]
pub mod tests;
pub mod wrap;

pub use dns::PATH as RESOLV_CONF_PATH;
pub use image::image_query;
pub use intent::Refusal;
use intent::health;
#[cfg(test)]
pub use patch::patch;
pub use patch::patch_with;
pub use resources::{Policies, needs_policies};
use serde_json::Value;
pub use sidecar::SidecarSettings;
pub use sidecar::{dns, mesh, resources};
pub use trial::{DEFAULT_TRIAL_TIMEOUT, is_moved_readiness_probe, parse_trial_timeout};
pub use wrap::{command, image, probes, trial};

use crate::admission::images::Lookup;

const SHARED_DIR: &str = "/run/zklock";
const SOCKET: &str = "/run/zklock/zklock.sock";
const BINARY: &str = "/run/zklock/zklock";
const SOCKET_VARIABLE: &str = "ZKLOCK_SOCKET";
const SHARED_VOLUME: &str = "zklock";
const IDENTITY_VOLUME: &str = "zklock-identity";

/// What the webhook has found out for one pod, so that the patch itself asks nobody.
#[derive(Debug, Default)]
pub struct Facts {
    /// The wrapped container's image.
    pub image: Lookup,
    /// The API server's `MAJOR.MINOR`, which stands for the kubelet's in a probe's User-Agent.
    pub kubernetes: Option<String>,
    /// The namespace's LimitRanges and ResourceQuotas.
    pub policies: Policies,
}

/// The items of a JSON array that may be absent.
pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// One of the user's containers.
pub struct Container<'a> {
    /// `initContainers` or `containers`.
    list: &'static str,
    index: usize,
    pub json: &'a Value,
}

impl Container<'_> {
    pub fn name(&self) -> &str {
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

fn container_named<'a>(pod: &'a Value, name: &str) -> Option<Container<'a>> {
    containers(pod).find(|container| container.name() == name)
}
