//! Keeps a replica that the API server cannot reach out of the webhook's endpoints.
//!
//! Kubernetes takes most of a minute to notice a dead node, and meanwhile sends admissions there. So every replica has
//! the API server probe the others' webhook ports, through its proxy for pods, and sets the Ready condition of a silent
//! one to False. That tests the path that admissions take, and writes nothing while all is well. A kubelet that is
//! alive overwrites the condition within 10 s, so a mistake does not last even if nobody is left to undo it.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::{StreamExt, future};
use hyper::Request;
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::jiff::Timestamp;
use kube::api::Patch;
use kube::runtime::reflector::{self, Store};
use kube::runtime::watcher;
use kube::{Api, Client};
use serde_json::{Value, json};
use tokio::time::{MissedTickBehavior, timeout};

use super::replicas::{Change, Peers, Replica, UNREACHABLE};
use crate::cluster;
use crate::cluster::api::{self, Retry, call};

/// The route that is probed, on the webhook's port.
pub const PROBE_PATH: &str = "/healthz";
/// The time between two rounds of probes, and the most that a probe may take.
const ROUND: Duration = Duration::from_secs(1);

pub struct Reachability {
    client: Client,
    pods: Api<Pod>,
    namespace: String,
    own_name: String,
}

impl Reachability {
    pub fn new(client: Client, own: &cluster::Replica) -> Reachability {
        Reachability {
            pods: Api::namespaced(client.clone(), &own.namespace),
            client,
            namespace: own.namespace.clone(),
            own_name: own.pod_name.clone(),
        }
    }

    /// `selector` has the labels of the replicas' pods.
    pub async fn run(self, selector: String) {
        let (store, mut writer) = reflector::store();
        let watch = api::watch(self.pods.clone(), watcher::Config::default().labels(&selector)).for_each(|event| {
            writer.apply_watcher_event(&event);
            future::ready(())
        });
        tokio::join!(watch, self.probe_in_rounds(store));
    }

    async fn probe_in_rounds(&self, store: Store<Pod>) {
        let mut peers = Peers::new(self.own_name.clone());
        let (mut probing, mut writing) = (Retry::default(), Retry::default());
        let mut rounds = tokio::time::interval(ROUND);
        rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            rounds.tick().await;
            // Read before the probes, so that no write goes to a pod that has changed since its probe began.
            let replicas: Vec<_> = store.state().iter().filter_map(|pod| Replica::of(pod)).collect();
            let probes =
                peers.to_probe(&replicas).into_iter().map(|each| async move { (each, self.probe(each).await) });
            let mut answered = BTreeSet::new();
            for (replica, outcome) in future::join_all(probes).await {
                match outcome {
                    Ok(()) => _ = answered.insert(replica.name.as_str()),
                    Err(error) if replica.name == self.own_name => {
                        probing.failed("reach this replica's webhook through the API server", &error);
                    }
                    Err(error) => tracing::debug!(replica = replica.name, %error, "a replica missed a probe"),
                }
            }
            let written = match peers.decide(&replicas, &answered) {
                Some(Change::TakeOut { silent, own }) => self.take_out(silent, own).await,
                Some(Change::PutBack(replica)) => self.put_back(replica).await,
                None => continue,
            };
            match written {
                Ok(()) => writing.succeeded(),
                Err(error) if error.is_conflict() || error.is_not_found() => {}
                Err(error) => _ = writing.failed("change the webhook's endpoints", &error),
            }
        }
    }

    async fn probe(&self, Replica { name, port, .. }: &Replica) -> anyhow::Result<()> {
        let path = format!("/api/v1/namespaces/{}/pods/https:{name}:{port}/proxy{PROBE_PATH}", self.namespace);
        timeout(ROUND, call(self.client.request_text(Request::get(path).body(vec![])?))).await??;
        Ok(())
    }

    /// Replicas that ask different API servers can each find the other silent. So each first changes its own pod, and
    /// both writes are conditional on versions that were read before either: at most one of the two gets through.
    async fn take_out(&self, silent: &Replica, own: &Replica) -> Result<(), api::Error> {
        let message =
            format!("taking {} out of the webhook's endpoints, at its version {}", silent.name, silent.version);
        self.patch_ready(own, json!({"message": message})).await?;
        let message =
            format!("the API server reaches the webhook of {}, but not this pod's port {}", own.name, silent.port);
        let now = Timestamp::now();
        let unready = json!({"status": "False", "reason": UNREACHABLE, "message": message, "lastTransitionTime": now});
        self.patch_ready(silent, unready).await?;
        tracing::warn!(replica = silent.name, "took a silent replica out of the webhook's endpoints");
        Ok(())
    }

    async fn put_back(&self, replica: &Replica) -> Result<(), api::Error> {
        let ready = json!({"status": "True", "reason": null, "message": null, "lastTransitionTime": Timestamp::now()});
        self.patch_ready(replica, ready).await?;
        tracing::info!(replica = replica.name, "put a replica back in the webhook's endpoints");
        Ok(())
    }

    /// Changes these fields of the pod's Ready condition, unless the pod has changed since it was read.
    async fn patch_ready(&self, replica: &Replica, mut fields: Value) -> Result<(), api::Error> {
        fields["type"] = "Ready".into();
        let patch = json!({"metadata": {"resourceVersion": replica.version}, "status": {"conditions": [fields]}});
        call(self.pods.patch_status(&replica.name, &api::patching(), &Patch::Strategic(patch))).await?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::convert::Infallible;
    use std::sync::{Arc, Mutex};

    use hyper::Response;
    use kube::client::Body;

    use super::super::replicas::State;
    use super::*;

    /// Each pod's version, and whether it is Ready.
    type Pods = Arc<Mutex<BTreeMap<String, (u32, bool)>>>;

    /// An API server that takes conditional patches of the Ready condition.
    async fn patch(pods: Pods, request: Request<Body>) -> Result<Response<Body>, Infallible> {
        let name = request.uri().path().split('/').nth_back(1).unwrap().to_owned();
        let patch: Value = serde_json::from_slice(&request.into_body().collect_bytes().await.unwrap()).unwrap();
        let mut pods = pods.lock().unwrap();
        let (version, ready) = pods.entry(name).or_insert((1, true));
        let is_outdated = patch["metadata"]["resourceVersion"].as_str().is_some_and(|read| read != version.to_string());
        if !is_outdated {
            *version += 1;
            *ready &= patch["status"]["conditions"][0]["status"] != "False";
        }
        let code = if is_outdated { 409 } else { 200 };
        Ok(Response::builder().status(code).body(json!({"code": code}).to_string().into_bytes().into()).unwrap())
    }

    #[tokio::test]
    async fn of_two_replicas_that_find_each_other_silent_only_one_is_taken_out() {
        let pods = Pods::default();
        let stored = pods.clone();
        let client = Client::new(tower::service_fn(move |request| patch(stored.clone(), request)), "zklock");
        let endpoints = Reachability {
            pods: Api::default_namespaced(client.clone()),
            client,
            namespace: String::new(),
            own_name: String::new(),
        };
        let [a, b] =
            ["a", "b"].map(|name| Replica { name: name.into(), version: "1".into(), port: 1, state: State::Ready });

        endpoints.take_out(&b, &a).await.unwrap();
        assert!(endpoints.take_out(&a, &b).await.unwrap_err().is_conflict());
        // The second had changed its own pod in time, and its last write was delayed until now.
        assert!(endpoints.patch_ready(&a, json!({"status": "False"})).await.unwrap_err().is_conflict());
        assert_eq!(pods.lock().unwrap().values().map(|(_, ready)| *ready).collect::<Vec<_>>(), [true, false]);
    }
}
