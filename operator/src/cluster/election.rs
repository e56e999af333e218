//! Which replica reconciles. It is a Kubernetes Lease, so that a leader exists to report that ZooKeeper is down.
//!
//! A short overlap of two leaders does no harm: they write the same things, and neither decides who holds a lock.
//!
//! The Lease also names the leader's ZooKeeper servers. During a move to another ensemble the replicas differ in those,
//! and only the ones that agree with the leader admit pods.
//!
//! ```text
//!            the Lease is free, or has not changed for LEASE_SECONDS
//!  standby ─────────────────────────────────────────────────────────► leader, renewing every RENEWAL
//!     ▲                                                                 │
//!     └──── another replica has the Lease, or no renewal for TERM ──────┘
//! ```

use std::time::Duration;

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client, ResourceExt};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};
use zklock_lock::zk::Ensemble;

use super::api::{self, Retry, call};
use super::replica::Replica;

const LEASE_SECONDS: i32 = 10;
/// A leader stops this long after its last renewal, which is before a standby starts.
const TERM: Duration = Duration::from_secs(8);
const RENEWAL: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_secs(1);
/// The Lease's annotation. A leader of 0.1.1 writes none.
const SERVERS: &str = "zklock.dev/servers";

pub struct Election {
    leases: Api<Lease>,
    name: String,
    replica: String,
    enabled: bool,
    servers: String,
    agrees_with_leader: watch::Sender<bool>,
}

/// The Lease as last read, and since when it has stood. Expiry is judged by this alone, never by another node's clock.
struct ObservedLease {
    metadata: ObjectMeta,
    since: Instant,
}

impl Election {
    pub fn new(client: Client, replica: &Replica, servers: &str, enabled: bool) -> Election {
        Election {
            leases: Api::namespaced(client, &replica.namespace),
            name: replica.install.clone(),
            replica: replica.pod_name.clone(),
            enabled,
            servers: servers.into(),
            agrees_with_leader: watch::Sender::new(!enabled),
        }
    }

    /// True once the leader is known to be on this replica's ensemble.
    pub fn agrees_with_leader(&self) -> watch::Receiver<bool> {
        self.agrees_with_leader.subscribe()
    }

    /// Runs `work` anew in each term, and drops it when the term ends.
    pub async fn lead<F: Future<Output = ()>>(&self, work: impl Fn() -> F) {
        if !self.enabled {
            return work().await;
        }
        let mut observed = ObservedLease { metadata: ObjectMeta::default(), since: Instant::now() };
        loop {
            let mut renewed = self.wait_to_acquire(&mut observed).await;
            tracing::info!("leading");
            let renew = async {
                sleep(RENEWAL).await;
                while let Ok(Some(at)) = timeout_at(renewed + TERM, self.try_until_answered(&mut observed)).await {
                    renewed = at;
                    sleep(RENEWAL).await;
                }
            };
            tokio::select! {
                () = work() => return,
                () = renew => tracing::warn!("lost the Lease; standing by"),
            }
        }
    }

    async fn wait_to_acquire(&self, observed: &mut ObservedLease) -> Instant {
        loop {
            match self.try_until_answered(observed).await {
                Some(at) => return at,
                None => sleep(POLL).await,
            }
        }
    }

    /// Returns when the successful attempt began, or `None` if another replica has the Lease.
    async fn try_until_answered(&self, observed: &mut ObservedLease) -> Option<Instant> {
        let mut retry = Retry::default();
        loop {
            let asked = Instant::now();
            match self.try_acquire_or_renew(observed).await {
                Ok(true) => return Some(asked),
                Ok(false) => return None,
                Err(error) if error.is_conflict() => {}
                Err(error) => sleep(retry.failed("claim the Lease", &error)).await,
            }
        }
    }

    async fn try_acquire_or_renew(&self, observed: &mut ObservedLease) -> Result<bool, api::Error> {
        let version = observed.metadata.resource_version.clone();
        let mut lease = api::get_or_new(&self.leases, &self.name, &mut observed.metadata).await?;
        if version != lease.metadata.resource_version {
            observed.since = Instant::now();
        }
        let is_ours = |servers: String| Ensemble::new(&servers, None).is_ok_and(|each| each.is_named_by(&self.servers));
        let leaders_servers = lease.annotations_mut().insert(SERVERS.into(), self.servers.clone());
        self.agrees_with_leader.send_replace(leaders_servers.is_none_or(is_ours));
        let spec = lease.spec.get_or_insert_default();
        let now = MicroTime(Timestamp::now());
        let holder = spec.holder_identity.as_deref().unwrap_or_default();
        if holder != self.replica {
            if !holder.is_empty() && observed.since.elapsed().as_secs() < LEASE_SECONDS as u64 {
                return Ok(false);
            }
            spec.holder_identity = Some(self.replica.clone());
            spec.acquire_time = Some(now.clone());
            spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        spec.renew_time = Some(now);
        spec.lease_duration_seconds = Some(LEASE_SECONDS);
        api::save(&self.leases, &lease).await?;
        Ok(true)
    }

    /// Lets a standby take over at once. Should this fail, the Lease runs out.
    pub async fn resign(&self) {
        let release = async {
            let mut lease = self.leases.get(&self.name).await?;
            if lease.spec.get_or_insert_default().holder_identity.take_if(|holder| *holder == self.replica).is_some() {
                self.leases.replace(&self.name, &PostParams::default(), &lease).await?;
            }
            Ok(())
        };
        if self.enabled
            && let Err(error) = call(release).await
        {
            tracing::info!(%error, "cannot give the Lease up");
        }
    }
}
