//! Takes the holder off Services that no lock looks after any more.

use std::sync::Arc;

use futures::{StreamExt, stream};
use kube::api::ListParams;
use kube::{Api, Client};
use serde_json::Value;

use super::sync::patch;
use crate::cluster::api::{self, Retry, call};
use crate::reconcile::context::Context;
use crate::reconcile::context::write_limiter::WriteKind;
use crate::reconcile::watched::service::{Service, WatchedService};

const CONCURRENT_PATCHES: usize = 16;

/// Sends a removal until it is done, or the Service has changed and the index has it again.
pub async fn send(context: Arc<Context>, service: Service, removal: Value) {
    let mut retry = Retry::default();
    while let Err(error) = context.write(WriteKind::Service, || patch(&context.client, &service, removal.clone())).await
    {
        if error.is_conflict() || error.is_not_found() {
            return;
        }
        let action = format!("take the holder off the Service {}/{}", service.namespace, service.name);
        tokio::time::sleep(retry.failed(&action, &error)).await;
    }
}

/// Has every Service select no holder, for an uninstall. One that fails does not keep the rest from being done.
pub async fn clear_all_selectors(client: &Client) -> Result<(), api::Error> {
    let mut page = ListParams::default().limit(200);
    let mut outcome = Ok(());
    loop {
        let services = call(Api::<WatchedService>::all(client.clone()).list(&page)).await?;
        let mut results =
            stream::iter(&services.items).map(|service| clear(client, service)).buffered(CONCURRENT_PATCHES);
        while let Some(result) = results.next().await {
            outcome = outcome.and(result);
        }
        page.continue_token = services.metadata.continue_.clone().filter(|token| !token.is_empty());
        if page.continue_token.is_none() {
            return outcome;
        }
    }
}

async fn clear(client: &Client, service: &WatchedService) -> Result<(), api::Error> {
    let Some(removal) = service.removal(false) else { return Ok(()) };
    match call(patch(client, &service.summary(), removal)).await {
        Err(error) if !error.is_not_found() => Err(error),
        _ => Ok(()),
    }
}
