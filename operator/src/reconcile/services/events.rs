//! Says on a labelled Service why it does not select a holder.

use std::collections::HashSet;
use std::time::Duration;

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use kube::Api;
use kube::api::PostParams;

use crate::cluster::api;
use crate::names::{LOCK, MANAGER};
use crate::reconcile::context::Context;
use crate::reconcile::context::write_limiter::WriteKind;
use crate::reconcile::events::{Severity, new_event};
use crate::reconcile::watched::objects::LockObjects;
use crate::reconcile::watched::service::{Refusal, Service};
use crate::reconcile::watched::view::{View, Views};

/// Helm creates a release's Services before its locks.
const MISSING_LOCK_PATIENCE: Duration = Duration::from_secs(3);

pub enum Warning {
    Refused(Refusal),
    /// With the lock's name.
    LockNotFound(String),
    SelectorNotWritten(api::Error),
}

impl Warning {
    fn reason_and_text(&self) -> (&'static str, String) {
        match self {
            Warning::Refused(Refusal::HasSelector) => (
                "HasSelector",
                format!(
                    "zklock leaves this Service alone, since it has a selector of its own: remove the selector to \
                     have it follow the lock's holder, or else the label {LOCK}"
                ),
            ),
            Warning::Refused(Refusal::ExternalName) => (
                "ExternalName",
                format!("a Service of type ExternalName selects no pods: change its type, or remove the label {LOCK}"),
            ),
            Warning::Refused(Refusal::InvalidLockName) => (
                "InvalidLockName",
                format!("the label {LOCK} cannot name a lock: set it to the name of a DistributedLock"),
            ),
            Warning::LockNotFound(lock) => (
                "LockNotFound",
                format!("this Service selects no pod, since the lock {lock:?} does not exist: apply a DistributedLock"),
            ),
            Warning::SelectorNotWritten(error) => (
                "SelectorNotWritten",
                format!("the selector does not follow the lock: let {MANAGER} patch this Service, since {error}"),
            ),
        }
    }
}

/// Tells each Service once, for each time that its lock is missing.
pub async fn warn_of_missing_lock(context: &Context, objects: &LockObjects, mut views: Views) {
    let mut services = objects.services.subscribe();
    let is_missing = |view: &Option<View>| view.as_ref().is_some_and(View::is_missing);
    let mut warned = HashSet::new();
    loop {
        let mut unwarned = Vec::new();
        services.mark_unchanged();
        if is_missing(&views.borrow_and_update()) {
            unwarned.extend(services.borrow().values().filter(|service| !warned.contains(&service.uid)).cloned());
        } else {
            warned.clear();
        }
        if unwarned.is_empty() {
            tokio::select! { _ = services.changed() => {}, _ = views.changed() => {} }
            continue;
        }
        tokio::time::sleep(MISSING_LOCK_PATIENCE).await;
        for service in unwarned {
            if is_missing(&views.borrow()) && services.borrow().contains_key(&service.uid) {
                Box::pin(record(context, &service, Warning::LockNotFound(objects.lock.name().into()))).await;
                warned.insert(service.uid);
            }
        }
    }
}

/// An Event that cannot be written is dropped, as Kubernetes' own are.
pub async fn record(context: &Context, service: &Service, warning: Warning) {
    let (reason, text) = warning.reason_and_text();
    let regarding = ObjectReference {
        api_version: Some("v1".into()),
        kind: Some("Service".into()),
        namespace: Some(service.namespace.clone()),
        name: Some(service.name.clone()),
        uid: Some(service.uid.clone()),
        ..ObjectReference::default()
    };
    let event = new_event(context, regarding, Severity::Warning, "Select", reason, &text);
    let (events, params) =
        (Api::<Event>::namespaced(context.client.clone(), &service.namespace), PostParams::default());
    if let Err(error) = context.write(WriteKind::Event, || events.create(&params, &event)).await {
        tracing::warn!(%error, service.namespace, service.name, reason, "dropped an Event");
    }
}
