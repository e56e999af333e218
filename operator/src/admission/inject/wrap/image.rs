//! The wrapped container's image: what its registry is asked, and how the pod is held to the answer.

use serde_json::Value;

use crate::admission::images::{Failure, Lookup, Query};
use crate::admission::inject::intent::Intent;
use crate::admission::inject::{Container, Facts, command, container_named, items, wrap};
use crate::names::ENTRYPOINT;

/// `None` if the pod needs nothing of a registry.
pub fn image_query(pod: &Value) -> Option<Query> {
    let intent = Intent::of(pod).ok()??;
    let container = container_named(pod, intent.run?)?;
    let required = command::comes_from_image(&container, &intent);
    if wrap::is_wrapped(pod, &container) || (!required && command::own_stop_signal(&container).is_some()) {
        return None;
    }
    let (_, has_digest) = image_name(&container);
    let controller = items(&pod["metadata"]["ownerReferences"]).iter().find(|owner| owner["controller"] == true);
    // A Deployment has a new ReplicaSet for each revision. Other controllers stay, and label their pods.
    let revision = pod["metadata"]["labels"]["controller-revision-hash"].as_str().unwrap_or_default();
    Some(Query {
        image: container.json["image"].as_str()?.to_owned(),
        follows_tag: !has_digest && pull_policy(&container) == "Always",
        required,
        controller: controller.and_then(|owner| owner["uid"].as_str()).map(|uid| format!("{uid}/{revision}")),
    })
}

/// For a pod that is admitted, but may not start or stop as it would unwrapped.
pub fn image_warning(pod: &Value, facts: &Facts) -> Option<String> {
    let intent = Intent::of(pod).ok()??;
    let container = container_named(pod, intent.run?)?;
    let may_be_pinned = command::comes_from_image(&container, &intent) && !image_name(&container).1;
    match &facts.image {
        Lookup::Failed(Failure::Unavailable(cause)) => Some(format!(
            "the stop signal of container {:?} is not known, so a step-down will send it TERM: {cause}",
            container.name()
        )),
        Lookup::Found(_) if may_be_pinned && pull_policy(&container) == "Never" => Some(format!(
            "container {:?} will start only where the node has the image that the registry has: \
             for one that was built or loaded there, set the annotation {ENTRYPOINT}",
            container.name()
        )),
        _ => None,
    }
}

/// The image's name, without a digest, and whether it had one.
fn image_name<'a>(container: &Container<'a>) -> (&'a str, bool) {
    let image = container.json["image"].as_str().unwrap_or_default();
    match image.split_once('@') {
        Some((name, _)) => (name, true),
        None => (image, false),
    }
}

/// The stated policy, or else Kubernetes' default for the image as the user named it.
fn pull_policy<'a>(container: &Container<'a>) -> &'a str {
    if let Some(policy) = container.json["imagePullPolicy"].as_str() {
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

/// The fields that make the node run the very image whose command was read. The tag stays, for people to read.
pub fn pinned(container: &Container, digest: &str) -> Vec<(&'static str, Value)> {
    match image_name(container) {
        (_, true) => vec![],
        // A digest would change the default policy, so the policy is stated.
        (name, false) => {
            vec![("image", format!("{name}@{digest}").into()), ("imagePullPolicy", pull_policy(container).into())]
        }
    }
}
