//! The injected container.

pub mod dns;
pub mod mesh;
pub mod resources;

use serde_json::{Value, json};

use crate::admission::inject::intent::{Intent, Refusal};
use crate::admission::inject::{
    BINARY, IDENTITY_VOLUME, SHARED_DIR, SHARED_VOLUME, SOCKET, SOCKET_VARIABLE, containers, items,
};
use crate::names::{LOCK, PORT, SIDECAR};

const IDENTITY_DIR: &str = "/etc/zklock";
const PORT_NAME: &str = "zklock";
/// For a pod that would otherwise run the sidecar as root.
const NONROOT_UID: u32 = 65532;

#[derive(Clone, Debug)]
pub struct SidecarSettings {
    pub servers: String,
    /// The operator's own, with which it finds the servers.
    pub resolv_conf: String,
    pub image: String,
    pub pull_policy: Option<String>,
    pub pull_secrets: Vec<String>,
    pub resources: Value,
    pub port: u16,
}

/// Tells a sidecar that was injected before from a user's container of the same name.
pub fn is_ours(container: &Value) -> bool {
    container["name"] == SIDECAR && items(&container["args"]).iter().any(|arg| *arg == format!("--install={BINARY}"))
}

/// The sidecar's index among the init containers, if it was injected before.
pub fn position(pod: &Value) -> Option<usize> {
    items(&pod["spec"]["initContainers"]).iter().position(is_ours)
}

pub fn container(pod: &Value, intent: &Intent, settings: &SidecarSettings, resources: Value) -> Result<Value, Refusal> {
    let port = port(pod, intent, settings)?;
    let from_pod = |name: &str, field: &str| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": field}}});
    let mut mounts = vec![
        json!({"name": SHARED_VOLUME, "mountPath": SHARED_DIR}),
        json!({"name": IDENTITY_VOLUME, "mountPath": IDENTITY_DIR, "readOnly": true}),
    ];
    if dns::resolv_conf(pod, &settings.servers, &settings.resolv_conf).is_some() {
        mounts.push(dns::mount(pod));
    }
    let mut container = json!({
        "name": SIDECAR,
        "image": settings.image,
        "restartPolicy": "Always",
        "args": arguments(intent, settings, port),
        "env": [
            from_pod("POD_NAME", "metadata.name"),
            from_pod("POD_NAMESPACE", "metadata.namespace"),
            from_pod("POD_UID", "metadata.uid"),
            {"name": SOCKET_VARIABLE, "value": SOCKET},
            // Variables and not flags, so that a sidecar of an earlier release still starts.
            from_pod("ZKLOCK_POD_LABEL", &format!("metadata.labels['{LOCK}']")),
            {"name": "ZKLOCK_MEMORY_LIMIT", "valueFrom": {"resourceFieldRef": {"resource": "limits.memory"}}},
            {"name": "ZKLOCK_CPU_LIMIT", "valueFrom": {"resourceFieldRef": {"resource": "limits.cpu", "divisor": "1m"}}},
        ],
        "volumeMounts": mounts,
        "resources": resources,
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": {
            "allowPrivilegeEscalation": false,
            "capabilities": {"drop": ["ALL"]},
            "readOnlyRootFilesystem": true,
            "runAsNonRoot": true,
        },
    });
    if !may_forbid_seccomp(pod) {
        container["securityContext"]["seccompProfile"] = json!({"type": "RuntimeDefault"});
    }
    // Any other UID is left to the pod, the platform or the image.
    if pod["spec"]["securityContext"]["runAsUser"] == 0 {
        container["securityContext"]["runAsUser"] = NONROOT_UID.into();
    }
    if let Some(policy) = &settings.pull_policy {
        container["imagePullPolicy"] = policy.as_str().into();
    }

    let probed_port = if probes_are_commands(pod, intent) { None } else { port };
    for (field, probe) in probes(intent, probed_port) {
        container[field] = probe;
    }
    if let Some(port) = port {
        container["ports"] = json!([{"name": PORT_NAME, "containerPort": port}]);
    }
    Ok(container)
}

/// OpenShift admits a pod before webhooks and again after them. Those of its constraints that give a pod no seccomp
/// profile, such as `anyuid`, mostly refuse a container that names one.
fn may_forbid_seccomp(pod: &Value) -> bool {
    let has_profile = |part: &Value| !part["securityContext"]["seccompProfile"].is_null();
    pod["metadata"]["annotations"]["openshift.io/scc"].is_string()
        && !has_profile(&pod["spec"])
        && !items(&pod["spec"]["containers"]).iter().any(has_profile)
}

/// A mesh would send the kubelet's requests through its proxy, which may start later.
pub fn probes_are_commands(pod: &Value, intent: &Intent) -> bool {
    mesh::is_meshed(pod) || (pod["spec"]["hostNetwork"] == true && intent.port.is_none())
}

/// The sidecar's probes, by their fields. Without a port they go through the socket.
pub fn probes(intent: &Intent, port: Option<u16>) -> Vec<(&'static str, Value)> {
    let probe = |path: &str, command: &[&str], period: u32, failures: u32| {
        let mut probe = json!({"periodSeconds": period, "failureThreshold": failures, "timeoutSeconds": 3});
        match port {
            Some(port) => probe["httpGet"] = json!({"path": path, "port": port}),
            None => probe["exec"] = json!({"command": command}),
        }
        probe
    };
    let mut probes = vec![
        ("startupProbe", probe("/healthz", &[BINARY, "status"], 1, 120)),
        // Patient, because a restart costs the pod its place in the queue.
        ("livenessProbe", probe("/healthz", &[BINARY, "status"], 20, 4)),
    ];
    if intent.ready_only_as_holder() {
        // Turns a pod that lost the lock unready even while the operator is down and its gate is stale.
        probes.push(("readinessProbe", probe("/held", &[BINARY, "check", "--for=0s"], 1, 1)));
    }
    probes
}

fn arguments(intent: &Intent, settings: &SidecarSettings, port: Option<u16>) -> Vec<String> {
    // Kubernetes expands $(NAME) in arguments, and reads $$ as a dollar sign.
    let literal = |flag: &str, text: &str| format!("--{flag}={}", text.replace('$', "$$"));
    let mut arguments = vec![
        "serve".to_owned(),
        literal("servers", &settings.servers),
        literal("lock", intent.lock),
        "--namespace=$(POD_NAMESPACE)".to_owned(),
        "--name=$(POD_NAME)".to_owned(),
        "--uid=$(POD_UID)".to_owned(),
        format!("--socket={SOCKET}"),
        format!("--install={BINARY}"),
        format!("--credentials={IDENTITY_DIR}"),
        "--log-format=json".to_owned(),
    ];
    arguments.extend(port.map(|port| format!("--listen=:{port}")));
    arguments.extend(intent.on_demand.then(|| "--on-demand".to_owned()));
    arguments.extend(intent.run.map(|_| "--attached".to_owned()));
    arguments.extend(intent.access.map(|access| literal("access", access)));
    arguments.extend(intent.health.map(|url| literal("health", url)));
    arguments.extend(intent.health_settings.arguments());
    arguments
}

/// The port for probes and metrics. On the host's network there is none unless asked for, since two pods on one node
/// would clash; the probes then go through the socket.
fn port(pod: &Value, intent: &Intent, settings: &SidecarSettings) -> Result<Option<u16>, Refusal> {
    let user = |port: u16| {
        containers(pod).find(|container| items(&container.json["ports"]).iter().any(|p| p["containerPort"] == port))
    };
    match intent.port {
        Some(port) => match user(port) {
            Some(container) => Err(Refusal(format!(
                "annotation {PORT}: container {:?} already uses port {port}: choose another",
                container.name()
            ))),
            None => Ok(Some(port)),
        },
        None if pod["spec"]["hostNetwork"] == true => Ok(None),
        None => Ok((settings.port..=u16::MAX).find(|port| user(*port).is_none())),
    }
}
