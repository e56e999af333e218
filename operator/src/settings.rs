//! The operator's flags.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgAction, Args};
use k8s_openapi::api::core::v1::ResourceRequirements;
use serde_json::Value;

use crate::admission::images::Registries;
use crate::admission::inject::{RESOLV_CONF_PATH, SidecarSettings};
use crate::ensemble::tls;
use crate::identity::Namespaces;

/// The flags of `zklock-operator run`.
#[derive(Args, Clone, Debug)]
pub struct Settings {
    /// The name of the operator's Service, Lease and webhook configurations
    #[arg(long, env = "ZKLOCK_NAME", default_value = "zklock")]
    pub name: String,
    /// The operator's own namespace
    #[arg(long, env = "POD_NAMESPACE")]
    pub namespace: String,
    /// This replica's name in the Lease
    #[arg(long, env = "POD_NAME")]
    pub pod_name: String,
    /// Reconcile only while holding the Lease. Turn it off only where one replica can ever run
    #[arg(long, env = "ZKLOCK_LEADER_ELECTION", default_value_t = true, action = ArgAction::Set)]
    pub leader_election: bool,

    /// ZooKeeper, as HOST:PORT,…[/CHROOT]. Sidecars are given the same
    #[arg(long, env = "ZKLOCK_SERVERS")]
    pub servers: String,
    /// A folder with any of digest, sasl-username, sasl-password, ca.crt, tls.crt and tls.key
    #[arg(long, env = "ZKLOCK_CREDENTIALS")]
    pub credentials: Option<PathBuf>,
    /// A folder like --credentials, copied into every namespace's identity
    #[arg(long, env = "ZKLOCK_SIDECAR_CREDENTIALS")]
    pub sidecar_credentials: Option<PathBuf>,
    /// Where each namespace may put interop paths, as JSON: {"team-a":["/legacy"],"*":["/shared"]}
    #[arg(long, env = "ZKLOCK_INTEROP_PREFIXES", default_value = "{}", value_parser = Prefixes::parse)]
    pub interop_prefixes: Prefixes,
    /// The only namespaces that may use locks and have an identity, as NAME,… By default all may
    #[arg(long, env = "ZKLOCK_NAMESPACES", default_value = "", value_parser = Namespaces::parse)]
    pub(crate) namespaces: Namespaces,
    #[command(flatten)]
    pub(crate) tls: tls::Flags,

    /// The image to inject. Without one, no webhook is served
    #[arg(long, env = "ZKLOCK_SIDECAR_IMAGE")]
    sidecar_image: Option<String>,
    /// The sidecar's imagePullPolicy
    #[arg(long, env = "ZKLOCK_SIDECAR_PULL_POLICY")]
    sidecar_pull_policy: Option<String>,
    /// Image pull Secrets to add to injected pods. Each namespace must have its own
    #[arg(long, env = "ZKLOCK_SIDECAR_PULL_SECRETS", value_delimiter = ',')]
    sidecar_pull_secrets: Vec<String>,
    /// The sidecar's requests and limits, as JSON
    #[arg(long, env = "ZKLOCK_SIDECAR_RESOURCES", default_value = "{}", value_parser = resources)]
    sidecar_resources: Value,
    /// The sidecar's port for probes and metrics, or the first above it that the pod leaves free
    #[arg(long, env = "ZKLOCK_SIDECAR_PORT", default_value_t = 19411)]
    #[arg(value_parser = clap::value_parser!(u16).range(1024..))]
    sidecar_port: u16,

    /// The registries to read entrypoints from, as JSON: [{"host":"ghcr.io","otherHosts":["cdn.example.com"]}]
    #[arg(long, env = "ZKLOCK_REGISTRIES", default_value = "[]", value_parser = Registries::parse)]
    pub(crate) registries: Registries,
    /// A folder with a folder for each registry's secret, which holds .dockerconfigjson, ca.crt or both
    #[arg(long, env = "ZKLOCK_REGISTRY_SECRETS", default_value = "/etc/zklock/registries")]
    pub(crate) registry_secrets: PathBuf,

    /// Where to serve /healthz, /readyz and /metrics. :PORT means every address
    #[arg(long, env = "ZKLOCK_LISTEN", default_value = ":8080")]
    pub listen: String,
    /// Where to serve the webhooks
    #[arg(long, env = "ZKLOCK_WEBHOOK_LISTEN", default_value = ":9443")]
    pub webhook_listen: String,
    /// The labels of the replicas' pods. With it, one that the API server cannot reach is marked as not Ready
    #[arg(long, env = "ZKLOCK_REPLICA_SELECTOR", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub replica_selector: Option<String>,
    /// A folder with tls.crt and tls.key, such as cert-manager's. Without one, the operator makes its own certificate
    #[arg(long, env = "ZKLOCK_WEBHOOK_CERT_DIR")]
    pub webhook_cert_dir: Option<PathBuf>,
    /// How long each of the operator's own certificates is valid. One is served for a third of that
    #[arg(long, env = "ZKLOCK_WEBHOOK_CERT_LIFETIME", default_value = "8760h", value_parser = lifetime)]
    pub webhook_cert_lifetime: Duration,
}

impl Settings {
    pub(crate) fn sidecar(&self) -> Option<SidecarSettings> {
        Some(SidecarSettings {
            servers: self.servers.clone(),
            // Without this file, the operator has no resolver to pass on.
            resolv_conf: std::fs::read_to_string(RESOLV_CONF_PATH).unwrap_or_default(),
            image: self.sidecar_image.clone()?,
            pull_policy: self.sidecar_pull_policy.clone().filter(|policy| !policy.is_empty()),
            pull_secrets: self.sidecar_pull_secrets.iter().filter(|name| !name.is_empty()).cloned().collect(),
            resources: self.sidecar_resources.clone(),
            port: self.sidecar_port,
        })
    }
}

fn resources(text: &str) -> Result<Value, serde_json::Error> {
    serde_json::from_str::<ResourceRequirements>(text).and_then(serde_json::to_value)
}

fn lifetime(text: &str) -> Result<Duration, String> {
    match zklock_lock::duration::parse(text).map_err(|error| error.to_string())? {
        lifetime if lifetime < Duration::from_secs(30) => Err("use 30s or more, so that replicas can keep up".into()),
        lifetime => Ok(lifetime),
    }
}

/// The interop prefixes of each namespace, and of `*`.
#[derive(Clone, Debug)]
pub struct Prefixes(BTreeMap<String, Vec<String>>);

impl Prefixes {
    /// Reads the JSON of `--interop-prefixes`.
    pub fn parse(text: &str) -> Result<Prefixes, String> {
        let map: BTreeMap<String, Vec<String>> = serde_json::from_str(text).map_err(|error| error.to_string())?;
        match map.values().flatten().find(|prefix| !prefix.starts_with('/')) {
            Some(prefix) => Err(format!("the prefix {prefix:?} must start with /")),
            None => Ok(Prefixes(map)),
        }
    }

    /// The prefixes that this namespace may use.
    pub fn of(&self, namespace: &str) -> impl Iterator<Item = &str> {
        self.0.get(namespace).into_iter().chain(self.0.get("*")).flatten().map(String::as_str)
    }

    /// Whether this namespace may put an interop lock at `path`.
    pub fn allow(&self, namespace: &str, path: &str) -> bool {
        let mut rests = self.of(namespace).filter_map(|prefix| path.strip_prefix(prefix.trim_end_matches('/')));
        rests.any(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_covers_whole_path_parts_in_its_own_namespace() {
        let prefixes = Prefixes::parse(r#"{"a": ["/legacy/a/"], "*": ["/shared"]}"#).unwrap();
        assert!(prefixes.allow("a", "/legacy/a/job") && prefixes.allow("b", "/shared/job"));
        assert!(!prefixes.allow("a", "/legacy/ab") && !prefixes.allow("b", "/legacy/a/job"));
        assert!(Prefixes::parse(r#"{"a": [""]}"#).is_err());
    }
}
