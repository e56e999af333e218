//! Which replica reconciles. It is a Kubernetes Lease, so that a leader exists to report that ZooKeeper is down.
//!
//! A short overlap of two leaders does no harm: they write the same things, and neither decides who holds a lock.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use tokio::time::{Instant, sleep, timeout_at};

use crate::api::{self, Retry, call};
use crate::settings::Settings;

const LEASE_SECONDS: i32 = 10;
/// A leader stops this long after its last renewal, which is before a standby starts.
const TERM: Duration = Duration::from_secs(8);
const RENEWAL: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_secs(1);

pub struct Election {
    leases: Api<Lease>,
    name: String,
    me: String,
    enabled: bool,
}

/// The Lease as last read, and since when it has stood. Expiry is judged by this alone, never by another node's clock.
struct Seen {
    metadata: ObjectMeta,
    since: Instant,
}

impl Election {
    pub fn new(client: Client, settings: &Settings) -> Election {
        Election {
            leases: Api::namespaced(client, &settings.namespace),
            name: settings.name.clone(),
            me: settings.pod_name.clone(),
            enabled: settings.leader_election,
        }
    }

    /// Runs `work` anew in each term, and drops it when the term ends.
    pub async fn lead<F: Future<Output = ()>>(&self, work: impl Fn() -> F) {
        if !self.enabled {
            return work().await;
        }
        let mut seen = Seen { metadata: ObjectMeta::default(), since: Instant::now() };
        loop {
            let mut renewed = self.win(&mut seen).await;
            tracing::info!("leading");
            let renew = async {
                sleep(RENEWAL).await;
                while let Ok(Some(at)) = timeout_at(renewed + TERM, self.insist(&mut seen)).await {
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

    async fn win(&self, seen: &mut Seen) -> Instant {
        loop {
            match self.insist(seen).await {
                Some(at) => return at,
                None => sleep(POLL).await,
            }
        }
    }

    /// Claims the Lease until there is an answer. `None` means that another replica has it.
    async fn insist(&self, seen: &mut Seen) -> Option<Instant> {
        let mut retry = Retry::default();
        loop {
            let asked = Instant::now();
            match self.claim(seen).await {
                Ok(won) => return won.then_some(asked),
                Err(error) if error.is_conflict() => {}
                Err(error) => sleep(retry.failed("claim the Lease", &error)).await,
            }
        }
    }

    async fn claim(&self, seen: &mut Seen) -> Result<bool, api::Error> {
        let version = seen.metadata.resource_version.clone();
        let mut lease = api::get_or_new(&self.leases, &self.name, &mut seen.metadata).await?;
        if version != lease.metadata.resource_version {
            seen.since = Instant::now();
        }
        let spec = lease.spec.get_or_insert_default();
        let now = MicroTime(Timestamp::now());
        let holder = spec.holder_identity.as_deref().unwrap_or_default();
        if holder != self.me {
            if !holder.is_empty() && seen.since.elapsed().as_secs() < LEASE_SECONDS as u64 {
                return Ok(false);
            }
            spec.holder_identity = Some(self.me.clone());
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
            if lease.spec.get_or_insert_default().holder_identity.take_if(|holder| *holder == self.me).is_some() {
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
