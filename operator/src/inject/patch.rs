//! The JSON patch. Each part is added only where it is missing, so the API server may ask again after another webhook
//! has added containers.

use json_patch::{AddOperation, Patch, PatchOperation};
use serde_json::{Value, json};

use super::intent::{Intent, Refusal};
use super::sidecar::{self, SidecarSettings};
use super::{Container, IDENTITY_VOLUME, SHARED_DIR, SHARED_VOLUME, SOCKET, SOCKET_VARIABLE, containers, items, wrap};
use crate::names::{HELD, HOLDER, IDENTITY_SECRET, LOCK, ROLE, SIDECAR, STANDBY};

/// Without this, the cluster autoscaler never drains a node that has a pod with our `emptyDir`.
const EVICTABLE_VOLUMES: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes";

pub fn patch(pod: &Value, settings: &SidecarSettings) -> Result<Patch, Refusal> {
    let Some(intent) = Intent::of(pod)? else { return Ok(Patch::default()) };
    let spec = &pod["spec"];
    let injected = items(&spec["initContainers"]).iter().any(sidecar::is_ours);
    check_pod(pod, injected)?;
    let mut additions = Additions::default();

    // The containers come first, while their indices are those of the pod as it was sent.
    if let Some((container, words)) = wrap::wrapping(pod, &intent)? {
        for (index, word) in words.into_iter().enumerate() {
            additions.add(&container.pointer(&format!("command/{index}")), word.into());
        }
    }
    for container in containers(pod) {
        connect(&container, &mut additions)?;
    }
    if !injected {
        let sidecar = sidecar::container(pod, &intent, settings)?;
        additions.insert("/spec/initContainers", &spec["initContainers"], "0", vec![sidecar]);
    }

    let volumes = vec![
        json!({"name": SHARED_VOLUME, "emptyDir": {}}),
        // Readable by any UID. Required, because an optional Secret that came late would stay empty for a minute.
        json!({"name": IDENTITY_VOLUME, "secret": {"secretName": IDENTITY_SECRET, "defaultMode": 0o444}}),
    ];
    additions.append_missing(spec, "volumes", "name", volumes);
    let pull_secrets = settings.pull_secrets.iter().map(|name| json!({"name": name})).collect();
    additions.append_missing(spec, "imagePullSecrets", "name", pull_secrets);
    if intent.ready_only_as_holder {
        additions.append_missing(spec, "readinessGates", "conditionType", vec![json!({"conditionType": HELD})]);
    }

    // No pod is born a holder, not even the copy of one.
    let role = &pod["metadata"]["labels"][ROLE];
    if *role != STANDBY && !(intent.on_demand && role.is_null()) {
        additions.add(&format!("/metadata/labels/{}", escape(ROLE)), STANDBY.into());
    }
    match &pod["metadata"]["annotations"] {
        Value::Null => additions.add("/metadata/annotations", json!({EVICTABLE_VOLUMES: SHARED_VOLUME})),
        present if present[EVICTABLE_VOLUMES].is_null() => {
            additions.add(&format!("/metadata/annotations/{}", escape(EVICTABLE_VOLUMES)), SHARED_VOLUME.into());
        }
        _ => {}
    }
    Ok(Patch(additions.0))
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
