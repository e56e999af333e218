//! The leader's loop, which takes the steps that `state` decides on. All of its own writes are conditional.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{DeleteParams, ListParams, ObjectMeta, Patch, Preconditions};
use kube::{Api, ResourceExt};

use super::observer::Tls;
use super::secret::{self, ROTATE, Stored};
use super::servers::Servers;
use super::state::{Goal, Mode, Seen, State};
use crate::cluster::api::{self, Retry, call};
use crate::cluster::clock::Clock;

const PERIOD: Duration = Duration::from_secs(1);
/// While nothing is changing, which is nearly always.
const IDLE_PERIOD: Duration = Duration::from_secs(5);

/// The ensemble's clients, whose certificates must keep in step with the servers'.
pub(crate) trait Clients {
    /// What their certificates are made from. `None` with an external ensemble.
    fn tls(&self) -> Option<&Tls>;

    /// Brings every identity that exists up to date, in use or not. Returns whether all now are.
    async fn update_identities(&self) -> bool;
}

/// Runs until it is dropped, unless the ensemble is external.
pub(crate) async fn drive(clients: &Arc<impl Clients>) {
    let Some(tls) = clients.tls() else { return };
    let mut driver = Driver {
        tls,
        clients: clients.as_ref(),
        secret_metadata: ObjectMeta::default(),
        clock: Clock::new(tls.client.clone()),
        all_ready: Instant::now(),
    };
    let mut retry = Retry::default();
    loop {
        if tls.config.bundled_tls != Mode::Off || tls.state().is_some() {
            match driver.round().await {
                Ok(()) => retry.succeeded(),
                Err(error) => _ = retry.failed("keep the bundled ensemble's TLS", &format_args!("{error:#}")),
            }
        }
        let is_idle = tls.state().is_some_and(|state| state.is_at_rest_in(tls.config.bundled_tls));
        tokio::time::sleep(if is_idle { IDLE_PERIOD } else { PERIOD }).await;
    }
}

struct Driver<'a, C> {
    tls: &'a Tls,
    clients: &'a C,
    secret_metadata: ObjectMeta,
    clock: Clock,
    /// When every server was last seen ready, or else when this replica began to lead.
    all_ready: Instant,
}

impl<C: Clients> Driver<'_, C> {
    async fn round(&mut self) -> anyhow::Result<()> {
        let Tls { config, statefulset, client, namespace, .. } = self.tls;
        let (secrets, sets) = (self.tls.secrets(), Api::<StatefulSet>::namespaced(client.clone(), namespace));
        let name = secret::name(statefulset);
        let stored = api::get_or_new(&secrets, &name, &mut self.secret_metadata).await.context("Secret")?;
        let servers = Servers(call(sets.get(statefulset)).await.context("StatefulSet")?);
        if servers.are_all_ready() {
            self.all_ready = Instant::now();
        }
        let goal = Goal {
            mode: config.bundled_tls,
            hosts: &config.bundled_hosts,
            lifetime: config.bundled_tls_lifetime.as_secs(),
            delivery_time: config.bundled_tls_delivery_time.as_secs(),
            rotation_requested: stored.annotations().contains_key(ROTATE),
        };

        let mut wanted = stored.clone();
        let state = match (secret::read(&stored), self.tls.state()) {
            (Stored::On(state), _) => {
                if !servers.have(state.restart.as_ref()) && servers.are_at_rest() {
                    let patch = Patch::Merge(servers.restart_patch(state.restart.as_ref()));
                    call(sets.patch(statefulset, &api::patching(), &patch)).await.context("StatefulSet")?;
                }
                let next = self.advance(&state, &goal, &servers).await?;
                if next.is_rotating() && !state.is_rotating() {
                    wanted.annotations_mut().remove(ROTATE);
                }
                next
            }
            (Stored::Nothing, Some(remembered)) => {
                tracing::warn!("the Secret {name} was lost; writing it again");
                State::clone(&remembered)
            }
            (Stored::Nothing | Stored::Off, _) => {
                let (pods, now) = (self.pods_of(&servers).await?, self.clock.now().await?);
                let Some(stage) = servers.first_stage(goal.mode, &pods) else { return Ok(()) };
                if stage == goal.mode.stage() && pods.iter().any(|pod| servers.had_certificates(pod)) {
                    tracing::error!("the certificates in the Secret {name} are lost; replacing every server at once");
                    State::replacing(&uids(&pods), stage, &goal, now)?
                } else {
                    State::new(stage, &goal, now)?
                }
            }
        };

        let is_off = goal.mode == Mode::Off && state.mode() == Some(Mode::Off) && !servers.need_certificates();
        secret::write(&mut wanted, if is_off { None } else { Some(&state) })?;
        if wanted != stored {
            api::save(&secrets, &wanted).await.context("Secret")?;
            tracing::info!(progress = state.progress(), "the bundled ensemble's TLS");
        }
        Ok(())
    }

    async fn advance(&mut self, state: &State, goal: &Goal<'_>, servers: &Servers) -> anyhow::Result<State> {
        let is_quiet = state.stranded.is_empty() && servers.are_all_ready();
        let pods = if is_quiet { vec![] } else { self.pods_of(servers).await? };
        self.delete(pods.iter().filter(|pod| pod.uid().is_some_and(|uid| state.stranded.contains(&uid)))).await?;

        // Identities are made from what this replica's watch has brought, which may lag.
        let is_known = self.tls.state().as_deref() == Some(state);
        let identities_written = state.awaits_identities() && is_known && self.clients.update_identities().await;
        let seen = Seen {
            now: self.clock.now().await?,
            pods: uids(&pods),
            servers_restarted: servers.have(state.restart.as_ref()) && servers.are_at_rest(),
            has_quorum: servers.is_any_ready(),
            incomplete_for: if servers.are_all_ready() { Duration::ZERO } else { self.all_ready.elapsed() },
            identities_written,
        };
        let next = state.advance(goal, &seen)?;
        if state.stranded.is_empty() && !next.stranded.is_empty() {
            tracing::error!(
                "the servers' certificates have expired or are not yet valid; replacing every server at once"
            );
        }
        Ok(next)
    }

    async fn pods_of(&self, servers: &Servers) -> anyhow::Result<Vec<Pod>> {
        let labelled = ListParams::default().labels("app.kubernetes.io/component=zookeeper");
        let pods = call(self.pods().list(&labelled)).await.context("pods")?;
        Ok(pods.into_iter().filter(|pod| servers.owns(pod)).collect())
    }

    async fn delete(&self, pods: impl Iterator<Item = &Pod>) -> anyhow::Result<()> {
        for pod in pods.filter(|pod| pod.metadata.deletion_timestamp.is_none()) {
            let same = DeleteParams::default().preconditions(Preconditions { uid: pod.uid(), resource_version: None });
            call(self.pods().delete(&pod.name_any(), &same)).await.context("pods")?;
        }
        Ok(())
    }

    fn pods(&self) -> Api<Pod> {
        Api::namespaced(self.tls.client.clone(), &self.tls.namespace)
    }
}

fn uids(pods: &[Pod]) -> Vec<String> {
    pods.iter().filter_map(Pod::uid).collect()
}
