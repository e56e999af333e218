//! The injected container. Its `probes`, its `resources`, its resolver (`dns`) and its place beside a `mesh` each
//! depend on the pod.

pub mod dns;
mod mesh;
mod probes;
pub mod resources;

use std::net::Ipv6Addr;

use k8s_openapi::api::core::v1::{Capabilities, SeccompProfile, SecurityContext};
pub use mesh::sidecar_index as index;
use serde_json::{Value, json};
use zklock_contract::injected::{self, Sidecar};
use zklock_contract::kubelet::READY_PATH;
use zklock_contract::paths::{IDENTITY_DIR, SHARED_DIR, SOCKET};
use zklock_contract::serve::{AWAIT_READY, HealthCheck, Serve};
use zklock_contract::variables;

use super::edits::{self, Edits};
use super::intent::Intent;
use super::refusal::Refusal;
use crate::names::{LOCK, PORT, SIDECAR};
use crate::workload::quantity::Resources;
use crate::workload::{Container, Place, Pod};

pub const SHARED_VOLUME: &str = "zklock";
pub const IDENTITY_VOLUME: &str = "zklock-identity";
const PORT_NAME: &str = "zklock";
/// For a pod that would otherwise run the sidecar as root.
const NONROOT_UID: i64 = 65532;

#[derive(Clone, Debug)]
pub struct SidecarSettings {
    pub servers: String,
    /// The operator's own, with which it finds the servers.
    pub resolv_conf: String,
    pub image: String,
    pub pull_policy: Option<String>,
    pub pull_secrets: Vec<String>,
    pub resources: Resources,
    pub port: u16,
}

/// The port for probes and metrics. On the host's network there is none unless asked for, since two pods on one node
/// would clash.
pub fn port(pod: &Pod, intent: &Intent, settings: &SidecarSettings) -> Result<Option<u16>, Refusal> {
    if let Some((_, sidecar)) = pod.sidecar() {
        return Ok(sidecar.ports.first().and_then(|port| port.container_port.try_into().ok()));
    }
    let user = |port: u16| {
        pod.containers().find(|container| container.ports.iter().any(|used| used.container_port == i32::from(port)))
    };
    match intent.port {
        Some(port) => match user(port) {
            Some(Container { name, .. }) => {
                Err(Refusal(format!("annotation {PORT}: container {name:?} already uses port {port}: choose another")))
            }
            None => Ok(Some(port)),
        },
        None if pod.spec.host_network => Ok(None),
        None => {
            let is_forwarded = |port: &u16| intent.forward.iter().flatten().any(|each| each == port);
            Ok((settings.port..=u16::MAX).find(|port| user(*port).is_none() && !is_forwarded(port)))
        }
    }
}

/// For a pod that has no sidecar yet.
pub fn container(
    pod: &Pod,
    intent: &Intent,
    settings: &SidecarSettings,
    port: Option<u16>,
    resources: &Resources,
    await_ready: bool,
) -> Value {
    let from_pod = |name: &str, field: &str| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": field}}});
    let from_limit = |name: &str, limit: Value| json!({"name": name, "valueFrom": {"resourceFieldRef": limit}});
    let mut mounts = vec![
        json!({"name": SHARED_VOLUME, "mountPath": SHARED_DIR}),
        json!({"name": IDENTITY_VOLUME, "mountPath": IDENTITY_DIR, "readOnly": true}),
    ];
    if dns::resolv_conf(pod, &settings.servers, &settings.resolv_conf).is_some() {
        mounts.push(dns::mount(pod));
    }
    let mut env = vec![
        from_pod("POD_NAME", "metadata.name"),
        from_pod("POD_NAMESPACE", "metadata.namespace"),
        from_pod("POD_UID", "metadata.uid"),
        json!({"name": variables::SOCKET, "value": SOCKET}),
        from_pod(variables::POD_LABEL, &format!("metadata.labels['{LOCK}']")),
        from_limit(variables::MEMORY_LIMIT, json!({"resource": "limits.memory"})),
        from_limit(variables::CPU_LIMIT, json!({"resource": "limits.cpu", "divisor": "1m"})),
    ];
    if !intent.run.is_empty() {
        env.push(from_pod(variables::POD_IP, "status.podIP"));
    }
    let container = json!({
        "name": SIDECAR,
        "image": settings.image,
        "restartPolicy": "Always",
        "args": serve(intent, settings, port, await_ready).arguments(),
        "env": env,
        "volumeMounts": mounts,
        "resources": resources,
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": security_context(pod),
    });
    let mut more = probes::probes(intent, port.filter(|_| !probes::are_commands(pod, intent)), await_ready);
    more.extend(port.map(|port| ("ports", json!([{"name": PORT_NAME, "containerPort": port}]))));
    more.extend(settings.pull_policy.as_ref().map(|policy| ("imagePullPolicy", json!(policy))));
    more.into_iter().fold(container, |mut container, (field, value)| {
        container[field] = value;
        container
    })
}

/// For a sidecar that is at `index` already. A pod that is copied or restored may have been made for another ensemble.
pub fn update_servers(index: usize, sidecar: &Container, settings: &SidecarSettings, edits: &mut Edits) {
    let args = injected::with_servers(&sidecar.args, &edits::literal(&settings.servers));
    if args != sidecar.args {
        edits.set(&format!("{}/args", edits::container(Place::Init(index))), args);
    }
}

/// For a sidecar that is at `index` already, in a pod to which a later webhook may have added a probe or a mesh.
pub fn update(pod: &Pod, intent: &Intent, index: usize, sidecar: &Container, await_ready: bool, edits: &mut Edits) {
    let pointer = edits::container(Place::Init(index));
    let request = |field: &str| {
        let probe = match field {
            "startupProbe" => &sidecar.startup_probe,
            "livenessProbe" => &sidecar.liveness_probe,
            _ => &sidecar.readiness_probe,
        };
        probe.as_ref()?.handler.http_get.as_ref()
    };
    if await_ready && !Sidecar::read(&sidecar.args).await_ready {
        edits.append(&format!("{pointer}/args"), &sidecar.args, AWAIT_READY.into());
    }
    if await_ready && request("readinessProbe").is_some_and(|get| get.path != READY_PATH) {
        edits.set(&format!("{pointer}/readinessProbe/httpGet/path"), READY_PATH);
    }
    if mesh::is_meshed(pod) {
        for (field, probe) in probes::probes(intent, None, await_ready) {
            if request(field).is_some() {
                edits.set(&format!("{pointer}/{field}"), probe);
            }
        }
    }
    let new_index = mesh::sidecar_index(pod);
    if new_index != index {
        edits.relocate(&pointer, &edits::container(Place::Init(new_index)));
    }
}

fn serve(intent: &Intent, settings: &SidecarSettings, port: Option<u16>, await_ready: bool) -> Serve {
    let usual = Serve::in_pod(edits::literal(&settings.servers), "$(POD_NAMESPACE)".into(), "$(POD_NAME)".into());
    Serve {
        uid: Some("$(POD_UID)".into()),
        lock: Some(intent.lock.into()),
        access: intent.access.unwrap_or(&usual.access).into(),
        on_demand: intent.on_demand,
        attached: !intent.run.is_empty(),
        containers: intent.shared_by(),
        always: intent.always,
        takeover: intent.takeover,
        await_ready,
        health: HealthCheck { url: intent.health.url.as_deref().map(edits::literal), ..intent.health },
        listen: port.map(|port| (Ipv6Addr::UNSPECIFIED, port).into()),
        ..usual
    }
}

fn security_context(pod: &Pod) -> SecurityContext {
    let profile = SeccompProfile { type_: "RuntimeDefault".into(), localhost_profile: None };
    SecurityContext {
        allow_privilege_escalation: Some(false),
        capabilities: Some(Capabilities { add: None, drop: Some(vec!["ALL".into()]) }),
        read_only_root_filesystem: Some(true),
        run_as_non_root: Some(true),
        // Any other UID is left to the pod, the platform or the image.
        run_as_user: (pod.spec.security_context.run_as_user == Some(0)).then_some(NONROOT_UID),
        seccomp_profile: (!may_forbid_seccomp(pod)).then_some(profile),
        ..SecurityContext::default()
    }
}

/// OpenShift admits a pod before webhooks and again after them. Those of its constraints that give a pod no seccomp
/// profile, such as `anyuid`, mostly refuse a container that names one.
fn may_forbid_seccomp(pod: &Pod) -> bool {
    pod.annotation("openshift.io/scc").is_some()
        && pod.spec.security_context.seccomp_profile.is_none()
        && pod.spec.containers.iter().all(|container| container.security_context.seccomp_profile.is_none())
}
