//! Writes a lock's status when it differs from the view, and an Event for each change that the write shows.

use std::time::Duration;

use kube::Api;
use kube::api::Patch;
use serde_json::json;
use tokio::sync::watch;
use tokio::time::sleep;

use super::resource::{StoredStatus, WatchedLock};
use super::table::Entry;
use super::view::View;
use super::{Context, Write, events, status};
use crate::api::{self, Retry};
use crate::crd::DistributedLockStatus;

/// Lets the labels go first, and takes the several steps of one handover as one change.
const HEAD_START: Duration = Duration::from_millis(100);
/// A busy lock's status is a sample, at most this often.
const REST: Duration = Duration::from_millis(500);

pub async fn run(context: &Context, entry: &Entry, mut views: watch::Receiver<Option<View>>) {
    let (mut stored, mut retry) = (entry.status.subscribe(), Retry::default());
    loop {
        views.mark_unchanged();
        stored.mark_unchanged();
        if change(entry, &views).is_none() {
            tokio::select! { _ = views.changed() => {}, _ = stored.changed() => {} }
            sleep(HEAD_START).await;
            continue;
        }
        let pause = match Box::pin(write(context, entry, &views)).await {
            Ok(()) => {
                retry.succeeded();
                REST
            }
            Err(error) if error.is_not_found() => REST,
            Err(error) => retry.failed(&format!("write the status of {}", entry.lock), &error),
        };
        sleep(pause).await;
    }
}

/// The resource's UID and its right status, unless it has that already.
fn change(entry: &Entry, views: &watch::Receiver<Option<View>>) -> Option<(String, DistributedLockStatus)> {
    let (view, stored) = (views.borrow(), entry.status.borrow());
    let view = view.as_ref().filter(|view| view.resource == *entry.resource.borrow())?;
    let resource = view.resource.as_ref()?;
    let status = status::of(view, resource.generation, &stored.status);
    (status != stored.status).then(|| (resource.uid.clone(), status))
}

async fn write(context: &Context, entry: &Entry, views: &watch::Receiver<Option<View>>) -> Result<(), api::Error> {
    let api = Api::<WatchedLock>::namespaced(context.client.clone(), entry.lock.namespace());
    // Worked out again once its turn has come, which may be long after it was first found to be due.
    let request = || async {
        let Some((uid, status)) = change(entry, views) else { return Ok(None) };
        let notes = events::between(&entry.status.borrow().status, &status);
        let steps = json!([
            {"op": "test", "path": "/metadata/uid", "value": uid},
            {"op": "add", "path": "/status", "value": status},
        ]);
        let patch = Patch::<()>::Json(serde_json::from_value(steps).map_err(kube::Error::SerdeError)?);
        let version = api::version(&api.patch_status(entry.lock.name(), &api::patching(), &patch).await?);
        // What was sent, not what came back: a CRD that prunes a field must not cause writes without end.
        if version >= entry.status.borrow().version {
            entry.status.send_replace(StoredStatus { version, status });
        }
        Ok(Some((uid, notes)))
    };
    if let Some((uid, notes)) = context.write(Write::Status, request).await? {
        events::record(context, entry, &uid, notes).await;
    }
    Ok(())
}
