//! Keeps each pod's role label, gate and deletion cost true to the queue.

use std::collections::HashSet;

use futures::StreamExt;
use futures::future::join_all;
use kube::api::{ListParams, Patch};
use kube::runtime::watcher::{Config, Event};
use kube::{Api, Client, ResourceExt};
use tokio::sync::watch;

use super::pod::{Pod, Sidecar, Standing, WatchedPod};
use super::table::{Entry, Pods};
use super::view::View;
use super::{Context, Write};
use crate::api::{self, Retry, call};
use crate::names::{LOCK, ROLE};

/// The most patches between two looks at the queue.
const BATCH: usize = 16;

pub async fn run(context: &Context, entry: &Entry, mut views: watch::Receiver<Option<View>>) {
    let (mut pods, mut retry) = (entry.pods.subscribe(), Retry::default());
    loop {
        let step = match (&*views.borrow_and_update(), &*pods.borrow_and_update()) {
            (Some(view), pods) => plan(pods, &holders(view), view.is_missing()),
            (None, _) => Vec::new(),
        };
        if step.is_empty() {
            tokio::select! { _ = views.changed() => {}, _ = pods.changed() => {} }
            continue;
        }
        let results = join_all(step.iter().map(|(uid, standing)| tell(context, entry, uid, *standing))).await;
        match results.into_iter().find_map(Result::err) {
            None => retry.succeeded(),
            Some(error) => {
                let pause = retry.failed(&format!("set the role of a pod of {}", entry.lock), &error);
                let _ = tokio::time::timeout(pause, views.changed()).await;
            }
        }
    }
}

/// Each holder's pod UID and name. A node that gives only a name, or is not in our form, stands for no pod.
fn holders(view: &View) -> HashSet<(&str, &str)> {
    let ours = view.survey.iter().flat_map(|survey| &survey.holders).filter(|holder| !holder.foreign);
    ours.filter_map(|holder| Some((holder.uid.as_deref()?, holder.name.as_str()))).collect()
}

/// The patches that may go out together. None makes a holder while another pod still wrongly passes for one.
fn plan(pods: &Pods, holders: &HashSet<(&str, &str)>, lock_is_missing: bool) -> Vec<(String, Standing)> {
    let mut wrong: Vec<(u8, &String, Standing)> = Vec::new();
    for (uid, pod) in pods {
        let standing = match pod.sidecar {
            Sidecar::OnDemand if !pod.passes_for_holder() => continue,
            Sidecar::Missing => Standing::NotInjected,
            Sidecar::Contends if holders.contains(&(uid.as_str(), pod.name.as_str())) => Standing::Granted,
            _ if lock_is_missing => Standing::LockNotFound,
            _ => Standing::Standby,
        };
        let turn = match standing {
            _ if pod.shows(standing) => continue,
            Standing::Granted => 1,
            _ if pod.passes_for_holder() => 0,
            _ => 2,
        };
        wrong.push((turn, uid, standing));
    }
    let first = wrong.iter().map(|(turn, ..)| *turn).min();
    let due = wrong.into_iter().filter(|(turn, ..)| Some(*turn) == first);
    due.take(BATCH).map(|(_, uid, standing)| (uid.clone(), standing)).collect()
}

async fn tell(context: &Context, entry: &Entry, uid: &str, standing: Standing) -> Result<(), api::Error> {
    let Some(pod) = entry.pods.borrow().get(uid).cloned() else { return Ok(()) };
    let api = Api::namespaced(context.client.clone(), entry.lock.namespace());
    let result = context.write(Write::Pod, || patch(&api, uid, &pod, standing)).await;
    entry.pods.send_modify(|pods| match (&result, pods.get_mut(uid)) {
        (_, None) => {}
        (Ok(patched), Some(known)) => {
            known.doubtful = false;
            if api::version(patched) >= known.version {
                *known = patched.slim();
            }
        }
        (Err(error), Some(_)) if error.is_not_found() => _ = pods.remove(uid),
        (Err(_), Some(known)) => known.doubtful |= standing == Standing::Granted,
    });
    match result {
        Err(error) if !error.is_not_found() => Err(error),
        _ => Ok(()),
    }
}

/// The status subresource takes labels too, so a handover costs one write a pod, and label and gate change together.
async fn patch(api: &Api<WatchedPod>, uid: &str, pod: &Pod, standing: Standing) -> kube::Result<WatchedPod> {
    let (params, mut pod) = (api::patching(), pod.clone());
    if !pod.gate_shows(standing) {
        let patched = api.patch_status(&pod.name, &params, &Patch::Strategic(pod.patch(uid, standing))).await?;
        pod = patched.slim();
        if pod.shows(standing) {
            return Ok(patched);
        }
    }
    api.patch(&pod.name, &params, &Patch::Strategic(pod.patch(uid, standing))).await
}

async fn disown(client: &Client, pod: &WatchedPod, standing: Standing) -> Result<(), api::Error> {
    let api = Api::namespaced(client.clone(), &pod.namespace().unwrap_or_default());
    match call(patch(&api, &pod.uid().unwrap_or_default(), &pod.slim(), standing)).await {
        Err(error) if !error.is_not_found() => Err(error),
        _ => Ok(()),
    }
}

/// Takes the role off each pod whose lock label is removed, since no lock's task sees it any more.
pub async fn disown_leavers(context: &Context) {
    let leavers = Config::default().labels(&format!("{ROLE},!{LOCK}"));
    let events = api::watch(Api::<WatchedPod>::all(context.client.clone()), leavers);
    let each = events.for_each_concurrent(BATCH, async |event| {
        let (Event::Apply(pod) | Event::InitApply(pod)) = event else { return };
        let mut retry = Retry::default();
        while let Err(error) = disown(&context.client, &pod, Standing::LabelRemoved).await {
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
pub async fn disown_pods(client: &Client) -> Result<(), api::Error> {
    let mut page = ListParams::default().labels(ROLE).limit(200);
    let mut outcome = Ok(());
    loop {
        let pods = call(Api::<WatchedPod>::all(client.clone()).list(&page)).await?;
        for batch in pods.items.chunks(BATCH) {
            let results = join_all(batch.iter().map(|pod| disown(client, pod, Standing::Uninstalled))).await;
            outcome = outcome.and(results.into_iter().collect());
        }
        page.continue_token = pods.metadata.continue_.filter(|token| !token.is_empty());
        if page.continue_token.is_none() {
            return outcome;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pod(name: &str, standing: Standing) -> (String, Pod) {
        let holds = standing == Standing::Granted;
        let pod = Pod {
            name: name.into(),
            version: 1,
            sidecar: Sidecar::Contends,
            labelled: Some(holds),
            gate: Some((holds, format!("{standing:?}"))),
            costly: Some(holds),
            doubtful: false,
        };
        (format!("uid-{name}"), pod)
    }

    fn only(name: &str, standing: Standing) -> Vec<(String, Standing)> {
        vec![(format!("uid-{name}"), standing)]
    }

    #[test]
    fn the_old_holder_is_cleared_before_the_new_one_is_set_and_then_nothing_is_written() {
        let holders = HashSet::from([("uid-b", "b")]);
        let mut pods = Pods::from([pod("a", Standing::Granted), pod("b", Standing::Standby)]);
        assert_eq!(plan(&pods, &holders, false), only("a", Standing::Standby));
        pods.extend([pod("a", Standing::Standby)]);
        assert_eq!(plan(&pods, &holders, false), only("b", Standing::Granted));
        pods.extend([pod("b", Standing::Granted)]);
        assert_eq!(plan(&pods, &holders, false), []);
    }

    #[test]
    fn a_pod_whose_promotion_went_unanswered_is_cleared_first_too() {
        let mut pods = Pods::from([pod("a", Standing::Standby), pod("b", Standing::Standby)]);
        pods.get_mut("uid-a").unwrap().doubtful = true;
        assert_eq!(plan(&pods, &HashSet::from([("uid-b", "b")]), false), only("a", Standing::Standby));
    }

    #[test]
    fn the_node_of_an_earlier_pod_of_the_same_name_earns_nothing() {
        let pods = Pods::from([pod("a", Standing::Standby)]);
        assert_eq!(plan(&pods, &HashSet::from([("uid-of-the-last-a", "a")]), false), []);
    }

    #[test]
    fn a_pod_with_no_sidecar_for_the_lock_is_never_its_holder() {
        let mut pods = Pods::from([pod("a", Standing::Granted)]);
        pods.get_mut("uid-a").unwrap().sidecar = Sidecar::Missing;
        assert_eq!(plan(&pods, &HashSet::from([("uid-a", "a")]), false), only("a", Standing::NotInjected));
    }

    #[test]
    fn a_deletion_cost_of_the_users_own_is_left_alone() {
        let (uid, mut pod) = pod("a", Standing::Standby);
        assert!(pod.patch(&uid, Standing::Granted)["metadata"]["annotations"].is_object());
        pod.costly = None;
        assert!(pod.patch(&uid, Standing::Granted)["metadata"]["annotations"].is_null());
    }
}
