//! The uninstall hook. With no operator left to keep them true, no label, gate, Service or status may show a holder.

use kube::api::{ListParams, Patch};
use kube::{Api, ResourceExt};
use serde_json::json;

use crate::cluster::api::{self, call};
use crate::reconcile::{Pages, WatchedLock, clear_all_selectors, remove_all_roles, uninstalled_status};

/// Takes the role off every pod, has every Service select none, and marks every lock's status as uninstalled.
pub async fn run() -> anyhow::Result<()> {
    let client = api::client().await?;
    let (roles, selectors) = tokio::join!(remove_all_roles(&client), clear_all_selectors(&client));
    roles.and(selectors)?;

    let mut pages = Pages::new(Api::<WatchedLock>::all(client.clone()), ListParams::default());
    loop {
        let locks = match pages.next().await {
            Ok(Some(locks)) => locks,
            Err(error) if !error.is_not_found() => return Err(error.into()),
            Ok(None) | Err(_) => return Ok(()),
        };
        for lock in &locks {
            let api = Api::<WatchedLock>::namespaced(client.clone(), &lock.namespace().unwrap_or_default());
            let status = uninstalled_status(lock);
            let patch = serde_json::from_value(json!([{"op": "add", "path": "/status", "value": status}]))?;
            match call(api.patch_status(&lock.name_any(), &api::patching(), &Patch::<()>::Json(patch))).await {
                Err(error) if !error.is_not_found() => return Err(error.into()),
                _ => {}
            }
        }
    }
}
