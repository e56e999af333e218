//! Looks for pods that could hold a namespace's locks on another ensemble, where ours would not exclude them.
//!
//! Any sidecar can take any lock of its namespace, and goes on doing so if its pod loses the label. So this lists all of
//! the namespace's pods, and asks no watch. It looks at the operator's replicas first, since one that still has the other
//! servers could admit a pod after the list.

use std::collections::HashMap;
use std::fmt::Debug;
use std::time::Duration;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::Pod;
use kube::api::ListParams;
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::sync::Mutex;
use tokio::time::Instant;
use zklock_lock::Epoch;
use zklock_lock::zk::Ensemble;

use crate::cluster::api;
use crate::reconcile::pages::Pages;
use crate::reconcile::watched::pod::WatchedPod;
use crate::reconcile::watched::view::Cause;

const REASON: &str = "EnsembleChanged";
const UNFINISHED: &str = "status.phase!=Succeeded,status.phase!=Failed";
/// The most pods that a message names.
const NAMED: usize = 3;
/// A namespace that has no such pod gets none before the next move, which makes a new root. This only bounds the memory.
const CLEAR_FOR: Duration = Duration::from_secs(60);
/// Any other answer stands this many times as long as it took, which bounds the load that a large namespace makes.
const REST_FACTOR: u32 = 20;

pub struct OtherEnsembles {
    client: Client,
    ours: Ensemble,
    operator_namespace: String,
    /// By namespace, so that all its locks share one list.
    answers: Mutex<HashMap<String, Answer>>,
}

struct Answer {
    objection: Option<Cause>,
    epoch: Epoch,
    until: Instant,
}

impl OtherEnsembles {
    pub fn new(client: Client, ours: Ensemble, operator_namespace: String) -> OtherEnsembles {
        OtherEnsembles { client, ours, operator_namespace, answers: Mutex::default() }
    }

    /// Why no lock of this namespace may be opened under this root, if so.
    pub async fn objection(&self, epoch: Epoch, namespace: &str) -> Option<Cause> {
        let mut answers = self.answers.lock().await;
        let start = Instant::now();
        answers.retain(|_, answer| answer.epoch == epoch && start < answer.until);
        if let Some(answer) = answers.get(namespace) {
            return answer.objection.clone();
        }
        let objection = Box::pin(self.search(namespace)).await.unwrap_or_else(|error| {
            let why =
                "the lock opens once the operator knows that no pod uses another ensemble, but it cannot list pods";
            Some(Cause::new("PodsUnknown", format!("{why} ({error}): check its ClusterRole and the API server")))
        });
        let until = Instant::now() + if objection.is_none() { CLEAR_FOR } else { start.elapsed() * REST_FACTOR };
        answers.insert(namespace.into(), Answer { objection: objection.clone(), epoch, until });
        objection
    }

    async fn search(&self, namespace: &str) -> Result<Option<Cause>, api::Error> {
        let replicas = self.strangers(&self.operator_namespace, servers_of_replica).await?;
        let pods = self.strangers(namespace, |pod: &WatchedPod| pod.sidecar_arguments().servers).await?;
        let message = match (pods, replicas) {
            (Some(pods), _) => format!(
                "the lock waits for pods that were made for another ZooKeeper ensemble, and may hold it there: {pods}. \
                 Delete them or restart their workloads, and it opens when the last has gone"
            ),
            (None, Some(replicas)) => format!(
                "the lock waits for replicas of the operator that may admit pods for another ZooKeeper ensemble: \
                 {replicas}. It opens when the operator's rollout, in namespace {}, has removed them",
                self.operator_namespace
            ),
            (None, None) => return Ok(None),
        };
        Ok(Some(Cause::new(REASON, message)))
    }

    /// Names the unfinished pods whose servers are not ours, those that are being deleted included.
    async fn strangers<K>(
        &self,
        namespace: &str,
        servers_of: fn(&K) -> Option<&str>,
    ) -> Result<Option<String>, api::Error>
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + DeserializeOwned + Debug,
    {
        let api = Api::<K>::namespaced(self.client.clone(), namespace);
        let mut pages = Pages::new(api, ListParams::default().fields(UNFINISHED));
        // The kubelet reads `$$` as one dollar sign.
        let is_stranger =
            |pod: &&K| servers_of(pod).is_some_and(|servers| !self.ours.is_named_by(&servers.replace("$$", "$")));
        let mut names = Vec::new();
        while let Some(pods) = pages.next().await? {
            names.extend(pods.iter().filter(is_stranger).map(ResourceExt::name_any));
        }
        Ok(match names.len() {
            0 => None,
            1..=NAMED => Some(names.join(", ")),
            count => Some(format!("{} and {} more", names[..NAMED].join(", "), count - NAMED)),
        })
    }
}

/// The servers that this pod gives to sidecars, if it is an operator that serves the webhooks.
fn servers_of_replica(pod: &Pod) -> Option<&str> {
    pod.spec.as_ref()?.containers.iter().find_map(|container| {
        let variable = |name: &str| container.env.iter().flatten().find(|each| each.name == name)?.value.as_deref();
        variable("ZKLOCK_SIDECAR_IMAGE").and(variable("ZKLOCK_SERVERS"))
    })
}
