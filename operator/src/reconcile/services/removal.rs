//! Takes back what was written to a Service that no longer follows a lock.
//!
//! Only labelled Services are watched, so there are three ways to find one:
//!
//! - It leaves the index's watch, which does not say what became of it. So each is read again before it is written.
//! - It left while no watch was running. One search of all Services follows each list that starts a watch.
//! - It left earlier, and the user now adds a selector to ours. So it has the label [`DETACHED`] while it has ours.

use std::collections::BTreeMap;

use futures::future::join_all;
use futures::{StreamExt, stream};
use kube::api::ListParams;
use kube::runtime::watcher::{Config, Event};
use kube::{Api, Client};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::sync::patch;
use crate::cluster::api::{self, Retry, call};
use crate::names::{DETACHED, LOCK};
use crate::reconcile::context::Context;
use crate::reconcile::context::write_limiter::WriteKind;
use crate::reconcile::pages::Pages;
use crate::reconcile::watched::service::{Label, Service, WatchedService};

const CONCURRENT_PATCHES: usize = 16;

/// What the index tells this loop.
#[derive(Debug, PartialEq, Eq)]
pub enum Notice {
    /// It may need a removal. `followed` says that it followed a lock until now.
    Check { service: Service, followed: bool },
    /// A watch has begun with a list.
    Listed,
}

/// The Services to check, by UID, each with whether it is known to have followed a lock.
type Due = BTreeMap<String, (Service, bool)>;

/// Never ends. A Service whose removal fails is tried again in each round, and holds up no other.
pub async fn run(context: &Context, mut notices: mpsc::UnboundedReceiver<Notice>) {
    let config = Config::default().labels(&format!("{DETACHED},!{LOCK}"));
    let mut detached = api::watch(Api::<WatchedService>::all(context.client.clone()), config);
    let (mut due, mut must_search) = (Due::new(), false);
    let mut retry = Retry::default();
    let mut round_at = Instant::now();
    loop {
        let notice = tokio::select! {
            biased;
            Some(notice) = notices.recv() => notice,
            Some(event) = detached.next() => match event {
                // The search reads these.
                Event::Init | Event::InitApply(_) => continue,
                Event::InitDone => Notice::Listed,
                // An apply that adds a selector may remove all labels too.
                Event::Apply(service) | Event::Delete(service) => {
                    Notice::Check { service: service.summary(), followed: false }
                }
            },
            () = sleep_until(round_at), if must_search || !due.is_empty() => {
                let mut result = check_all(context, &mut due).await;
                if must_search {
                    let searched = search(&context.client, &mut due).await;
                    must_search = searched.is_err();
                    result = result.and(searched.map_err(|error| ("list Services".into(), error)));
                }
                match result {
                    Ok(()) => retry.succeeded(),
                    Err((action, error)) => round_at = Instant::now() + retry.failed(&action, &error),
                }
                continue;
            }
        };
        match notice {
            Notice::Check { service, followed } => add(&mut due, service, followed),
            Notice::Listed => must_search = true,
        }
        round_at = Instant::now();
    }
}

fn add(due: &mut Due, service: Service, followed: bool) {
    due.entry(service.uid.clone()).or_insert((service, false)).1 |= followed;
}

async fn search(client: &Client, due: &mut Due) -> Result<(), api::Error> {
    let mut pages = Pages::new(Api::<WatchedService>::all(client.clone()), ListParams::default());
    while let Some(services) = pages.next().await? {
        for service in services.iter().filter(|each| each.label() == Label::Missing && each.removal(false).is_some()) {
            add(due, service.summary(), false);
        }
    }
    Ok(())
}

/// Leaves in `due` those that failed. The error is the last one's, with what could not be done.
async fn check_all(context: &Context, due: &mut Due) -> Result<(), (String, api::Error)> {
    let checks = std::mem::take(due)
        .into_values()
        .map(|(service, followed)| async move { (check(context, &service, followed).await, service, followed) });
    let mut results = stream::iter(checks).buffer_unordered(CONCURRENT_PATCHES);
    let mut outcome = Ok(());
    while let Some((result, service, followed)) = results.next().await {
        if let Err(error) = result {
            outcome = Err((format!("take the holder off the Service {}/{}", service.namespace, service.name), error));
            add(due, service, followed);
        }
    }
    outcome
}

/// Reads the Service, and sends its removal if it needs one.
async fn check(context: &Context, service: &Service, followed: bool) -> Result<(), api::Error> {
    let api = Api::<WatchedService>::namespaced(context.client.clone(), &service.namespace);
    // A list needs no right beyond those of the watch.
    let by_name = ListParams::default().fields(&format!("metadata.name={}", service.name));
    let mut found = call(api.list(&by_name)).await?.into_iter();
    let Some(current) = found.find(|each| each.metadata.uid.as_ref() == Some(&service.uid)) else { return Ok(()) };
    if matches!(current.label(), Label::Follows(_)) {
        return Ok(());
    }
    let Some(removal) = current.removal(followed) else { return Ok(()) };
    match context.write(WriteKind::Service, || patch(&context.client, service, removal)).await {
        Err(error) if !error.is_not_found() => Err(error),
        _ => Ok(()),
    }
}

/// Has every Service select no holder, for an uninstall. One that fails does not keep the rest from being done.
pub async fn clear_all_selectors(client: &Client) -> Result<(), api::Error> {
    let mut pages = Pages::new(Api::<WatchedService>::all(client.clone()), ListParams::default());
    let mut outcome = Ok(());
    while let Some(services) = pages.next().await? {
        for batch in services.chunks(CONCURRENT_PATCHES) {
            let results = join_all(batch.iter().map(|service| clear(client, service))).await;
            outcome = outcome.and(results.into_iter().collect());
        }
    }
    outcome
}

async fn clear(client: &Client, service: &WatchedService) -> Result<(), api::Error> {
    let Some(removal) = service.removal(false) else { return Ok(()) };
    match call(patch(client, &service.summary(), removal)).await {
        Err(error) if !error.is_not_found() => Err(error),
        _ => Ok(()),
    }
}
