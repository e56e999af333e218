//! Takes the role off pods that no lock looks after any more.

use futures::StreamExt;
use futures::future::join_all;
use kube::api::ListParams;
use kube::runtime::watcher::{Config, Event};
use kube::{Api, Client, ResourceExt};

use super::sync::set_role;
use crate::cluster::api::{self, Retry, call};
use crate::names::{LOCK, ROLE};
use crate::reconcile::context::Context;
use crate::reconcile::pages::Pages;
use crate::reconcile::watched::pod::{Role, WatchedPod};

const CONCURRENT_PATCHES: usize = 16;

async fn remove_role(client: &Client, pod: &WatchedPod, role: Role) -> Result<(), api::Error> {
    let api = Api::namespaced(client.clone(), &pod.namespace().unwrap_or_default());
    match call(set_role(&api, &pod.uid().unwrap_or_default(), &pod.summary(), role)).await {
        Err(error) if !error.is_not_found() => Err(error),
        _ => Ok(()),
    }
}

/// Takes the role off each pod whose lock label is removed, since no lock's task sees it any more.
pub async fn watch_unlabelled_pods(context: &Context) {
    let unlabelled = Config::default().labels(&format!("{ROLE},!{LOCK}"));
    let events = api::watch(Api::<WatchedPod>::all(context.client.clone()), unlabelled);
    let each = events.for_each_concurrent(CONCURRENT_PATCHES, async |event| {
        let (Event::Apply(pod) | Event::InitApply(pod)) = event else { return };
        let mut retry = Retry::default();
        while let Err(error) = remove_role(&context.client, &pod, Role::LabelRemoved).await {
            let pause = retry.failed("take the role off a pod", &error);
            if matches!(error, api::Error::Refused { code: 409 | 422, .. }) {
                // It has been replaced by another of its name.
                return;
            }
            tokio::time::sleep(pause).await;
        }
    });
    each.await;
}

/// Takes the role off every pod, for an uninstall. One that fails does not keep the rest from being done.
pub async fn remove_all_roles(client: &Client) -> Result<(), api::Error> {
    let mut pages = Pages::new(Api::<WatchedPod>::all(client.clone()), ListParams::default().labels(ROLE));
    let mut outcome = Ok(());
    while let Some(pods) = pages.next().await? {
        for batch in pods.chunks(CONCURRENT_PATCHES) {
            let results = join_all(batch.iter().map(|pod| remove_role(client, pod, Role::Uninstalled))).await;
            outcome = outcome.and(results.into_iter().collect());
        }
    }
    outcome
}
