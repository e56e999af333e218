//! What the operator keeps of a Service, whose its selector is, and the patches that change it. Pure.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Service as FullService;
use kube::ResourceExt;
use kube::api::ObjectMeta;
use serde::Deserialize;
use serde_json::{Value, json};
use zklock_lock::LockPath;

use super::metadata::slim_metadata;
use crate::cluster::api;
use crate::names::{DETACHED, LOCK, POD_UID, SELECTED_POD};

/// In place of a UID. Without any selector, Kubernetes would leave the last pod in the Service's EndpointSlices.
const NO_POD: &str = "none";

/// The Services that follow one lock, by UID.
pub type Services = BTreeMap<String, Service>;

/// The few fields of a Service that are read at all.
#[derive(kube::Resource, Deserialize, Clone, Debug)]
#[resource(inherit = FullService)]
pub struct WatchedService {
    #[serde(deserialize_with = "slim_metadata")]
    pub metadata: ObjectMeta,
    #[serde(default)]
    spec: Spec,
}

#[derive(Deserialize, Clone, Debug, Default)]
#[serde(default)]
struct Spec {
    r#type: String,
    selector: BTreeMap<String, String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Service {
    pub namespace: String,
    pub name: String,
    pub uid: String,
    pub version: u64,
    /// `None` unless it has both the selector and the annotation that the operator writes, and is not detached.
    pub selector: Option<Selector>,
}

/// What a Service selects.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selector {
    NoPod,
    Pod { uid: String, name: String },
}

/// What a Service's lock label comes to.
#[derive(Debug, PartialEq, Eq)]
pub enum Label {
    Missing,
    Follows(LockPath),
    Refused(Refusal),
}

/// Why a labelled Service does not follow a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    HasSelector,
    ExternalName,
    InvalidLockName,
}

impl WatchedService {
    pub fn summary(&self) -> Service {
        let selector = match (self.spec.selector.get(POD_UID), self.annotations().get(SELECTED_POD)) {
            _ if self.labels().contains_key(DETACHED) => None,
            (Some(uid), Some(name)) if uid == NO_POD && name.is_empty() => Some(Selector::NoPod),
            (Some(uid), Some(name)) => Some(Selector::Pod { uid: uid.clone(), name: name.clone() }),
            _ => None,
        };
        Service {
            namespace: self.namespace().unwrap_or_default(),
            name: self.name_any(),
            uid: self.uid().unwrap_or_default(),
            version: api::version(self),
            selector,
        }
    }

    pub fn label(&self) -> Label {
        let Some(name) = self.labels().get(LOCK) else { return Label::Missing };
        if self.is_external_name() {
            return Label::Refused(Refusal::ExternalName);
        }
        if self.has_users_selector() {
            return Label::Refused(Refusal::HasSelector);
        }
        match LockPath::new(&self.namespace().unwrap_or_default(), name) {
            Ok(lock) => Label::Follows(lock),
            Err(_) => Label::Refused(Refusal::InvalidLockName),
        }
    }

    /// The patch that leaves a Service with no old holder, if it needs one, once the operator no longer looks after it.
    ///
    /// `followed` says that it is known to have followed a lock. Replacing a Service removes every sign of that.
    pub fn removal(&self, followed: bool) -> Option<Value> {
        let selected_pod = self.annotations().get(SELECTED_POD);
        let selected_uid = self.spec.selector.get(POD_UID);
        let is_marked = self.labels().contains_key(DETACHED);
        if self.has_users_selector() || self.is_external_name() {
            if selected_pod.is_none() && !is_marked {
                return None;
            }
            let mut patch = self.summary().patch(Value::Null);
            // A client-side apply merges the user's selector into ours. With no annotation, the key is theirs too.
            if selected_pod.is_some() && selected_uid.is_some() {
                patch["spec"] = json!({"selector": {POD_UID: null}});
            }
            return Some(patch);
        }
        let may_reach_a_pod = match selected_uid {
            Some(uid) => uid != NO_POD && (followed || selected_pod.is_some()),
            None => followed || selected_pod.is_some_and(|name| !name.is_empty()),
        };
        let is_detached = !self.labels().contains_key(LOCK);
        let lacks_mark = is_detached && !is_marked && selected_pod.is_some() && selected_uid.is_some();
        if !may_reach_a_pod && !lacks_mark {
            return None;
        }
        let mut patch = self.summary().select(&Selector::NoPod);
        if is_detached {
            patch["metadata"]["labels"][DETACHED] = "true".into();
        }
        Some(patch)
    }

    fn has_users_selector(&self) -> bool {
        self.spec.selector.keys().any(|key| key != POD_UID)
    }

    fn is_external_name(&self) -> bool {
        self.spec.r#type == "ExternalName"
    }
}

impl Service {
    /// A merge patch.
    pub fn select(&self, selector: &Selector) -> Value {
        let (uid, name) = match selector {
            Selector::NoPod => (NO_POD, ""),
            Selector::Pod { uid, name } => (uid.as_str(), name.as_str()),
        };
        let mut patch = self.patch(name.into());
        patch["spec"] = json!({"selector": {POD_UID: uid}});
        patch
    }

    /// Its version makes it fail if the Service has changed, so it can neither touch a selector that the user has just
    /// written, nor arrive late and undo a newer patch.
    fn patch(&self, selected_pod: Value) -> Value {
        json!({"metadata": {
            "resourceVersion": self.version.to_string(),
            "labels": {DETACHED: null},
            "annotations": {SELECTED_POD: selected_pod},
        }})
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn service(lock: Option<&str>, selected_pod: Option<&str>, spec: Value) -> Value {
        let mut service =
            json!({"metadata": {"namespace": "shop", "name": "web", "resourceVersion": "7"}, "spec": spec});
        if let Some(lock) = lock {
            service["metadata"]["labels"] = json!({LOCK: lock});
        }
        if let Some(name) = selected_pod {
            service["metadata"]["annotations"] = json!({SELECTED_POD: name});
        }
        service
    }

    fn watched(service: &Value) -> WatchedService {
        serde_json::from_value(service.clone()).unwrap()
    }

    /// The selector after the removal, or `None` if nothing is written. A second removal must write nothing.
    fn removed(selected_pod: Option<&str>, selector: Value, followed: bool) -> Option<Value> {
        let mut service = service(None, selected_pod, json!({"selector": selector}));
        let patch = watched(&service).removal(followed)?;
        assert_eq!(patch["metadata"]["resourceVersion"], "7");
        json_patch::merge(&mut service, &patch);
        assert_eq!(watched(&service).removal(followed), None);
        Some(service["spec"]["selector"].take())
    }

    #[test]
    fn only_a_labelled_service_with_no_selector_of_the_users_follows_a_lock() {
        let follows = || Label::Follows(LockPath::new("shop", "job").unwrap());
        for (lock, spec, expected) in [
            (Some("job"), json!({}), follows()),
            (Some("job"), json!({"selector": {POD_UID: "1"}}), follows()),
            (None, json!({}), Label::Missing),
            (Some("job"), json!({"selector": {LOCK: "job"}}), Label::Refused(Refusal::HasSelector)),
            (Some("job"), json!({"selector": {POD_UID: "1", "app": "web"}}), Label::Refused(Refusal::HasSelector)),
            (Some("job"), json!({"type": "ExternalName"}), Label::Refused(Refusal::ExternalName)),
            (Some(""), json!({}), Label::Refused(Refusal::InvalidLockName)),
        ] {
            assert_eq!(watched(&service(lock, None, spec.clone())).label(), expected, "{lock:?} {spec}");
        }
    }

    #[test]
    fn a_service_shows_the_target_that_it_was_given() {
        for selector in [Selector::NoPod, Selector::Pod { uid: "1".into(), name: "none".into() }] {
            let mut service = service(Some("job"), None, json!({}));
            let patch = watched(&service).summary().select(&selector);
            json_patch::merge(&mut service, &patch);
            assert_eq!(watched(&service).summary().selector, Some(selector));
        }
    }

    #[test]
    fn a_service_that_stops_following_selects_no_pod_even_if_it_was_replaced() {
        let no_pod = Some(json!({POD_UID: NO_POD}));
        assert_eq!(removed(Some("a"), json!({POD_UID: "1"}), false), no_pod);
        assert_eq!(removed(Some("a"), json!({}), false), no_pod);
        assert_eq!(removed(None, json!({}), true), no_pod);
    }

    #[test]
    fn a_selector_of_the_users_loses_only_the_key_that_the_operator_wrote() {
        let users = json!({"app": "web", LOCK: "job"});
        assert_eq!(removed(Some("a"), json!({"app": "web", LOCK: "job", POD_UID: "1"}), true), Some(users.clone()));
        assert_eq!(removed(Some(""), json!({"app": "web", LOCK: "job", POD_UID: NO_POD}), false), Some(users));
    }

    #[test]
    fn a_service_is_marked_as_detached_while_it_has_our_selector_and_no_lock_label() {
        let is_marked_after_removal = |service: &mut Value| {
            let patch = watched(service).removal(false).unwrap();
            json_patch::merge(service, &patch);
            assert_eq!(watched(service).removal(false), None);
            watched(service).labels().contains_key(DETACHED)
        };
        let ours = |uid: &str| json!({"selector": {POD_UID: uid}});
        assert!(!is_marked_after_removal(&mut service(Some(""), Some("a"), ours("1"))));
        for mut left in [service(None, Some("a"), ours("1")), service(None, Some(""), ours(NO_POD))] {
            assert!(is_marked_after_removal(&mut left));

            assert_eq!(watched(&left).summary().selector, None, "any lock must patch it, even one with no holder");
            let mut following = left.clone();
            let holder = Selector::Pod { uid: "2".into(), name: "b".into() };
            json_patch::merge(&mut following, &watched(&left).summary().select(&holder));
            assert!(watched(&following).labels().is_empty());

            left["spec"]["selector"]["app"] = "web".into();
            assert!(!is_marked_after_removal(&mut left));
        }
    }

    #[test]
    fn a_service_that_the_operator_never_wrote_or_has_cleared_is_left_alone() {
        // The third is what `kubectl expose pod` makes.
        for selector in [json!({}), json!({POD_UID: "1"}), json!({"app": "web", POD_UID: "1"})] {
            assert_eq!(removed(None, selector, false), None);
        }
        assert_eq!(removed(Some(""), json!({}), false), None);
    }
}
