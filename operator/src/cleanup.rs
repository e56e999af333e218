//! The uninstall hook. With no operator left to keep them true, no label, gate, Service or status may show a holder.

use kube::api::{ListParams, Patch};
use kube::{Api, ResourceExt};
use serde_json::json;

use crate::cluster::api::{self, call};
use crate::reconcile::{WatchedLock, clear_all_selectors, remove_all_roles, uninstalled_status};

/// Takes the role off every pod, has every Service select none, and marks every lock's status as uninstalled.
pub async fn run() -> anyhow::Result<()> {
    let client = api::client().await?;
    let (roles, selectors) = tokio::join!(remove_all_roles(&client), clear_all_selectors(&client));
    roles.and(selectors)?;

    let mut page = ListParams::default().limit(200);
    loop {
        let locks = match call(Api::<WatchedLock>::all(client.clone()).list(&page)).await {
            Err(error) if error.is_not_found() => return Ok(()),
            listed => listed?,
        };
        for lock in &locks.items {
            let api = Api::<WatchedLock>::namespaced(client.clone(), &lock.namespace().unwrap_or_default());
            let status = uninstalled_status(lock);
            let patch = serde_json::from_value(json!([{"op": "add", "path": "/status", "value": status}]))?;
            match call(api.patch_status(&lock.name_any(), &api::patching(), &Patch::<()>::Json(patch))).await {
                Err(error) if !error.is_not_found() => return Err(error.into()),
                _ => {}
            }
        }
        page.continue_token = locks.metadata.continue_.filter(|token| !token.is_empty());
        if page.continue_token.is_none() {
            return Ok(());
        }
    }
}
