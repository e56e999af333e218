//! The wrapped container's image: what its registry is asked, and how the pod is held to the answer.

use super::command;
use crate::admission::images::Query;
use crate::admission::inject::edits::Edits;
use crate::admission::inject::intent::Intent;
use crate::workload::{Container, Pod};

/// `None` if the pod needs nothing of a registry.
pub fn image_query(pod: &Pod) -> Option<Query> {
    let intent = Intent::of(pod).ok()??;
    let (_, container) = pod.container_named(intent.run?)?;
    let required = command::comes_from_image(container, &intent);
    if command::is_wrapped(pod, container) || (!required && container.lifecycle.stop_signal.is_some()) {
        return None;
    }
    let (_, has_digest) = image_name(container);
    // A Deployment has a new ReplicaSet for each revision. Other controllers stay, and label their pods.
    let revision = pod.label("controller-revision-hash").unwrap_or_default();
    Some(Query {
        image: container.image.clone()?,
        follows_tag: !has_digest && pull_policy(container) == "Always",
        required,
        controller: pod.controller().map(|owner| format!("{}/{revision}", owner.uid)),
    })
}

/// The image's name, without a digest, and whether it had one.
fn image_name(container: &Container) -> (&str, bool) {
    let image = container.image.as_deref().unwrap_or_default();
    match image.split_once('@') {
        Some((name, _)) => (name, true),
        None => (image, false),
    }
}

/// The stated policy, or else Kubernetes' default for the image as the user named it.
fn pull_policy(container: &Container) -> &str {
    if let Some(policy) = &container.image_pull_policy {
        return policy;
    }
    let (name, has_digest) = image_name(container);
    let last_part = name.rsplit('/').next().unwrap_or(name);
    match last_part.split_once(':') {
        Some((_, "latest")) => "Always",
        None if !has_digest => "Always",
        _ => "IfNotPresent",
    }
}

/// Makes the node run the very image whose command was read, and tells whether that took a change. The tag stays, for
/// people to read.
pub fn pin(pointer: &str, container: &Container, digest: &str, edits: &mut Edits) -> bool {
    let (name, has_digest) = image_name(container);
    if !has_digest {
        edits.set(&format!("{pointer}/image"), format!("{name}@{digest}"));
        // A digest would change the default policy, so the policy is stated.
        edits.set(&format!("{pointer}/imagePullPolicy"), pull_policy(container));
    }
    !has_digest
}
