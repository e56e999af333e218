//! Writes Events.

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Resource};

use super::context::Context;
use super::context::write_limiter::WriteKind;
use super::watched::objects::LockObjects;
use crate::crd::DistributedLock;
use crate::names::MANAGER;

/// The API server's limit is 1 KiB.
const MAX_TEXT_BYTES: usize = 1000;

/// An Event on a lock, yet to be written.
pub struct LockEvent {
    pub severity: Severity,
    pub reason: String,
    pub text: String,
    /// The name of the contender that it is about.
    pub contender: Option<String>,
}

pub enum Severity {
    Normal,
    Warning,
}

/// An Event of this replica's, dated now. A text that is too long is cut.
pub fn new_event(
    context: &Context,
    regarding: ObjectReference,
    severity: Severity,
    action: &str,
    reason: &str,
    text: &str,
) -> Event {
    let generate_name = regarding.name.as_ref().map(|name| format!("{name}-"));
    Event {
        metadata: ObjectMeta { generate_name, ..ObjectMeta::default() },
        regarding: Some(regarding),
        event_time: Some(MicroTime(Timestamp::now())),
        type_: Some(match severity {
            Severity::Normal => "Normal".into(),
            Severity::Warning => "Warning".into(),
        }),
        action: Some(action.into()),
        reason: Some(reason.into()),
        note: Some(text[..text.floor_char_boundary(MAX_TEXT_BYTES)].into()),
        reporting_controller: Some(format!("zklock.dev/{MANAGER}")),
        reporting_instance: Some(context.replica.clone()),
        ..Event::default()
    }
}

/// An Event that cannot be written is dropped, as Kubernetes' own are.
pub async fn record(context: &Context, objects: &LockObjects, lock_uid: &str, lock_events: Vec<LockEvent>) {
    let (namespace, name) = (objects.lock.namespace(), objects.lock.name());
    let events = Api::<Event>::namespaced(context.client.clone(), namespace);
    let reference = |api_version: &str, kind: &str, name: &str, uid: &str| ObjectReference {
        api_version: Some(api_version.into()),
        kind: Some(kind.into()),
        namespace: Some(namespace.into()),
        name: Some(name.into()),
        uid: Some(uid.into()),
        ..ObjectReference::default()
    };
    for LockEvent { severity, reason, text, contender } in lock_events {
        let request = || async {
            let lock = reference(&DistributedLock::api_version(&()), &DistributedLock::kind(&()), name, lock_uid);
            let related = contender
                .and_then(|name| objects.pods.borrow().uid_of(&name).map(|uid| reference("v1", "Pod", &name, uid)));
            let event = Event { related, ..new_event(context, lock, severity, "Observe", &reason, &text) };
            events.create(&PostParams::default(), &event).await.map(drop)
        };
        if let Err(error) = context.write(WriteKind::Event, request).await {
            tracing::debug!(%error, lock = %objects.lock, "dropped Events");
            return;
        }
    }
}
