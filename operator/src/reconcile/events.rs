//! The Events that a change of status is worth.

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Resource};

use super::table::Entry;
use super::{Context, Write};
use crate::crd::{Contender, DistributedLock, DistributedLockStatus, Outcome};
use crate::names::MANAGER;

/// For one write of the status, so that a wide semaphore cannot flood the API server.
const MOST: usize = 8;
/// The API server's limit is 1 KiB.
const NOTE_BYTES: usize = 1000;

pub struct Note {
    warning: bool,
    reason: String,
    text: String,
    /// The contender that it is about.
    name: Option<String>,
}

pub fn between(old: &DistributedLockStatus, new: &DistributedLockStatus) -> Vec<Note> {
    let note =
        |warning, reason: &str, text: &str| Note { warning, reason: reason.into(), text: text.into(), name: None };
    let mut notes = Vec::new();

    if let Some(ready) = new.condition("Ready") {
        let before = old.condition("Ready").map(|ready| ready.reason.as_str());
        let trouble = ready.reason != "Defined";
        if before != Some(&ready.reason) && (trouble || before.is_some()) {
            notes.push(note(trouble && ready.reason != "Settling", &ready.reason, &ready.message));
        }
    }
    if let Some(ended) =
        new.handover.as_ref().filter(|h| h.outcome != Outcome::InProgress && old.handover != new.handover)
    {
        notes.push(note(ended.outcome == Outcome::Refused, &ended.reason, &ended.message));
    }
    // Holders that are merely out of sight have not released.
    if new.condition("Held").is_some_and(|held| held.status != "Unknown") {
        for (from, to, reason, verb) in [(old, new, "Released", "no longer holds"), (new, old, "Granted", "holds")] {
            let changed = from.holders.iter().filter(|one| to.holders.iter().all(|other| other.token != one.token));
            notes.extend(changed.map(|Contender { name, token, .. }| Note {
                name: Some(name.clone()),
                ..note(false, reason, &format!("{name} {verb} the lock, with token {token}"))
            }));
        }
    }
    notes.truncate(MOST);
    notes
}

/// An Event that cannot be written is dropped, as Kubernetes' own are.
pub async fn record(context: &Context, entry: &Entry, lock_uid: &str, notes: Vec<Note>) {
    let (namespace, name) = (entry.lock.namespace(), entry.lock.name());
    let events = Api::<Event>::namespaced(context.client.clone(), namespace);
    let reference = |api_version: &str, kind: &str, name: &str, uid: &str| ObjectReference {
        api_version: Some(api_version.into()),
        kind: Some(kind.into()),
        namespace: Some(namespace.into()),
        name: Some(name.into()),
        uid: Some(uid.into()),
        ..ObjectReference::default()
    };
    for mut note in notes {
        while note.text.len() > NOTE_BYTES {
            note.text.pop();
        }
        let request = || async {
            let related = {
                let pods = entry.pods.borrow();
                let pod = pods.iter().find(|(_, pod)| Some(&pod.name) == note.name.as_ref());
                pod.map(|(uid, pod)| reference("v1", "Pod", &pod.name, uid))
            };
            let event = Event {
                metadata: ObjectMeta { generate_name: Some(format!("{name}-")), ..ObjectMeta::default() },
                event_time: Some(MicroTime(Timestamp::now())),
                type_: Some(if note.warning { "Warning" } else { "Normal" }.into()),
                action: Some("Observe".into()),
                reason: Some(note.reason),
                note: Some(note.text),
                regarding: Some(reference(
                    &DistributedLock::api_version(&()),
                    &DistributedLock::kind(&()),
                    name,
                    lock_uid,
                )),
                related,
                reporting_controller: Some(format!("zklock.dev/{MANAGER}")),
                reporting_instance: Some(context.replica.clone()),
                ..Event::default()
            };
            events.create(&PostParams::default(), &event).await.map(drop)
        };
        if let Err(error) = context.write(Write::Event, request).await {
            return tracing::debug!(%error, lock = %entry.lock, "dropped Events");
        }
    }
}
