//! The JSON patch. Each part is added only where it is missing, so the API server may ask again after another webhook
//! has added containers.

use json_patch::{AddOperation, MoveOperation, Patch, PatchOperation, RemoveOperation};
use serde_json::{Value, json};

use super::intent::{Intent, Readiness, Refusal};
use super::sidecar::{self, SidecarSettings};
use super::{
    Container, Facts, IDENTITY_VOLUME, SHARED_DIR, SHARED_VOLUME, SOCKET, SOCKET_VARIABLE, containers, dns, items,
    mesh, probes, resources, trial, wrap,
};
use crate::names::{
    HELD, HOLDER, IDENTITY_SECRET, LOCK, POD_UID, PROVEN, RESOLV_CONF, ROLE, SIDECAR, STANDBY, TRIAL_TIMEOUT,
};

/// Without this, the cluster autoscaler never drains a node that has a pod with our `emptyDir`.
const EVICTABLE_VOLUMES: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes";

/// The patch for a pod about which nothing has been found out.
#[cfg(test)]
pub fn patch(pod: &Value, settings: &SidecarSettings) -> Result<Patch, Refusal> {
    patch_with(pod, settings, &Facts::default())
}

pub fn patch_with(pod: &Value, settings: &SidecarSettings, facts: &Facts) -> Result<Patch, Refusal> {
    let Some(intent) = Intent::of(pod)? else { return Ok(Patch(drop_copied_uid(pod))) };
    let spec = &pod["spec"];
    let injected_at = sidecar::position(pod);
    check_pod(pod, injected_at.is_some())?;
    let mut additions = Additions::default();

    // The containers come first, while their indices are those of the pod as it was sent.
    if let Some(wrapping) = wrap::wrapping(pod, &intent, &facts.image)? {
        for (field, value) in wrapping.fields {
            additions.add(&wrapping.container.pointer(field), value);
        }
    }
    for container in containers(pod) {
        connect(&container, &mut additions)?;
    }
    match injected_at {
        None => add_sidecar(pod, &intent, settings, facts, &mut additions)?,
        Some(index) if mesh::is_meshed(pod) => make_way_for_mesh(pod, &intent, index, &mut additions),
        Some(_) => {}
    }

    let resolv_conf = dns::resolv_conf(pod, &settings.servers, &settings.resolv_conf);
    let mut volumes = vec![
        json!({"name": SHARED_VOLUME, "emptyDir": {}}),
        // Readable by any UID. Required, because an optional Secret that came late would stay empty for a minute.
        json!({"name": IDENTITY_VOLUME, "secret": {"secretName": IDENTITY_SECRET, "defaultMode": 0o444}}),
    ];
    volumes.extend(resolv_conf.is_some().then(|| dns::volume(pod)));
    additions.append_missing(spec, "volumes", "name", volumes);
    let pull_secrets = settings.pull_secrets.iter().map(|name| json!({"name": name})).collect();
    additions.append_missing(spec, "imagePullSecrets", "name", pull_secrets);
    if let Some(readiness) = intent.readiness {
        let gate = match readiness {
            Readiness::Holder => HELD,
            Readiness::Proven => PROVEN,
        };
        additions.append_missing(spec, "readinessGates", "conditionType", vec![json!({"conditionType": gate})]);
    }
    if let Some(timeout) = trial::missing_timeout(pod, &intent) {
        additions.add(&format!("/metadata/annotations/{}", escape(TRIAL_TIMEOUT)), timeout.into());
    }

    // No pod is born a holder, not even the copy of one.
    let role = &pod["metadata"]["labels"][ROLE];
    if *role != STANDBY && !(intent.on_demand && role.is_null()) {
        additions.add(&format!("/metadata/labels/{}", escape(ROLE)), STANDBY.into());
    }
    // This makes the map of annotations, if the pod has none.
    let_autoscaler_evict(pod, &mut additions);
    if let Some(text) = resolv_conf.filter(|text| pod["metadata"]["annotations"][RESOLV_CONF] != *text) {
        additions.add(&format!("/metadata/annotations/{}", escape(RESOLV_CONF)), text.into());
    }
    let moves = probes::operations(pod, &additions.0, &intent, facts)?;
    Ok(Patch([additions.0, moves, drop_copied_uid(pod)].concat()))
}

/// A new pod's UID label can only be another pod's, and a Service that selects that pod would select this one too.
fn drop_copied_uid(pod: &Value) -> Vec<PatchOperation> {
    if pod["metadata"]["labels"][POD_UID].is_null() {
        return vec![];
    }
    let path = format!("/metadata/labels/{}", escape(POD_UID)).parse().expect("built from a constant");
    vec![PatchOperation::Remove(RemoveOperation { path })]
}

fn add_sidecar(
    pod: &Value,
    intent: &Intent,
    settings: &SidecarSettings,
    facts: &Facts,
    additions: &mut Additions,
) -> Result<(), Refusal> {
    let plan = resources::plan(pod, intent, &settings.resources, &facts.policies)?;
    if let Some(budget) = plan.pod {
        additions.add("/spec/resources", budget);
    }
    let sidecar = sidecar::container(pod, intent, settings, plan.sidecar)?;
    let index = mesh::sidecar_index(pod).to_string();
    additions.insert("/spec/initContainers", &pod["spec"]["initContainers"], &index, vec![sidecar]);
    Ok(())
}

/// For a mesh whose webhook ran after this one had put the sidecar at `index`.
fn make_way_for_mesh(pod: &Value, intent: &Intent, index: usize, additions: &mut Additions) {
    let pointer = format!("/spec/initContainers/{index}");
    for (field, probe) in sidecar::probes(intent, None) {
        if pod["spec"]["initContainers"][index][field]["httpGet"].is_object() {
            additions.add(&format!("{pointer}/{field}"), probe);
        }
    }
    let new_index = mesh::sidecar_index(pod);
    if new_index != index {
        additions.relocate(&pointer, &format!("/spec/initContainers/{new_index}"));
    }
}

fn let_autoscaler_evict(pod: &Value, additions: &mut Additions) {
    let annotations = &pod["metadata"]["annotations"];
    let list = match annotations[EVICTABLE_VOLUMES].as_str().unwrap_or_default() {
        "" => SHARED_VOLUME.to_owned(),
        // The autoscaler trims no spaces.
        listed if listed.split(',').any(|name| name == SHARED_VOLUME) => return,
        listed => format!("{listed},{SHARED_VOLUME}"),
    };
    if annotations.is_null() {
        additions.add("/metadata/annotations", json!({EVICTABLE_VOLUMES: list}));
    } else {
        additions.add(&format!("/metadata/annotations/{}", escape(EVICTABLE_VOLUMES)), list.into());
    }
}

fn check_pod(pod: &Value, injected: bool) -> Result<(), Refusal> {
    let spec = &pod["spec"];
    let reserved = |name: &&str| items(&spec["volumes"]).iter().any(|volume| volume["name"] == *name);
    let controlled = items(&pod["metadata"]["ownerReferences"]).iter().any(|owner| owner["controller"] == true);
    let cause = if spec["os"]["name"] == "windows" {
        format!("the sidecar runs on Linux only: remove the label {LOCK}")
    } else if containers(pod).any(|container| container.name() == SIDECAR) {
        format!("the container name {SIDECAR:?} is the sidecar's: rename your container")
    } else if let Some(name) = [SHARED_VOLUME, IDENTITY_VOLUME].into_iter().find(reserved).filter(|_| !injected) {
        format!("the volume name {name:?} is the sidecar's: rename your volume")
    } else if controlled && pod["metadata"]["labels"][ROLE] == HOLDER {
        // Were it in the selector too, the controller would disown each corrected pod and make another, without end.
        format!("label {ROLE} is set by the operator: remove it from the pod template, and select it in the Service")
    } else {
        return Ok(());
    };
    Err(Refusal(cause))
}

/// Gives one of the user's containers the socket and the binary.
fn connect(container: &Container, additions: &mut Additions) -> Result<(), Refusal> {
    let refuse = |cause: String| Err(Refusal(format!("container {:?} {cause}", container.name())));

    let env = &container.json["env"];
    match items(env).iter().rfind(|variable| variable["name"] == SOCKET_VARIABLE) {
        Some(variable) if variable["value"] == SOCKET => {}
        Some(_) => return refuse(format!("sets {SOCKET_VARIABLE}, which must be {SOCKET}: remove it")),
        // In front, so that the user's own variables can refer to it.
        None => {
            let variable = json!({"name": SOCKET_VARIABLE, "value": SOCKET});
            additions.insert(&container.pointer("env"), env, "0", vec![variable]);
        }
    }

    let mounts = &container.json["volumeMounts"];
    let at_our_path =
        |mount: &&Value| mount["mountPath"].as_str().is_some_and(|p| p.trim_end_matches('/') == SHARED_DIR);
    match items(mounts).iter().find(at_our_path) {
        Some(mount) if mount["name"] == SHARED_VOLUME => {}
        Some(_) => return refuse(format!("mounts a volume at {SHARED_DIR}, where the socket goes: move that mount")),
        // Connecting to a socket needs no writable mount, and so no container can replace it or the binary.
        None => {
            let mount = json!({"name": SHARED_VOLUME, "mountPath": SHARED_DIR, "readOnly": true});
            additions.insert(&container.pointer("volumeMounts"), mounts, "-", vec![mount]);
        }
    }
    Ok(())
}

fn escape(key: &str) -> String {
    key.replace('/', "~1")
}

#[derive(Default)]
struct Additions(Vec<PatchOperation>);

impl Additions {
    fn add(&mut self, pointer: &str, value: Value) {
        let path = pointer.parse().expect("pointers are built from constants and indices");
        self.0.push(PatchOperation::Add(AddOperation { path, value }));
    }

    fn relocate(&mut self, from: &str, to: &str) {
        let [from, path] = [from, to].map(|pointer| pointer.parse().expect("built from constants and indices"));
        self.0.push(PatchOperation::Move(MoveOperation { from, path }));
    }

    /// Puts items at `position` in the list at `pointer`, making the list if there is none.
    fn insert(&mut self, pointer: &str, list: &Value, position: &str, new: Vec<Value>) {
        if list.is_array() {
            new.into_iter().for_each(|item| self.add(&format!("{pointer}/{position}"), item));
        } else if !new.is_empty() {
            self.add(pointer, new.into());
        }
    }

    fn append_missing(&mut self, spec: &Value, field: &str, key: &str, mut new: Vec<Value>) {
        new.retain(|item| !items(&spec[field]).iter().any(|present| present[key] == item[key]));
        self.insert(&format!("/spec/{field}"), &spec[field], "-", new);
    }
}
