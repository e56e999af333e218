//! The uninstall hook. With no operator left to keep the mirrors true, it leaves none that claims a holder.

use kube::api::{ListParams, Patch};
use kube::{Api, ResourceExt};
use serde_json::json;

use crate::api::{self, call};
use crate::reconcile::{WatchedLock, disown_pods, uninstalled_status};

pub async fn run() -> anyhow::Result<()> {
    let client = api::client().await?;
    disown_pods(&client).await?;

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
