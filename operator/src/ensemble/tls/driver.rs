//! The leader's loop, which takes the steps that `state` decides on. All of its own writes are conditional.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{ListParams, ObjectMeta, Patch};
use kube::{Api, ResourceExt};

use super::observer::Tls;
use super::secret::{self, ROTATE, Stored};
use super::servers::Servers;
use super::state::{Goal, Mode, Seen, State};
use crate::cluster::api::{self, Retry, call};
use crate::pki::now;

const PERIOD: Duration = Duration::from_secs(1);
const RESTART_ALL: &str = "the servers cannot move to the new ones one by one, so delete all their pods at once";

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
    let mut driver = Driver { tls, clients: clients.as_ref(), secret_metadata: ObjectMeta::default() };
    let mut retry = Retry::default();
    loop {
        if tls.config.bundled_tls != Mode::Off || tls.state().is_some() {
            match driver.round().await {
                Ok(()) => retry.succeeded(),
                Err(error) => _ = retry.failed("keep the bundled ensemble's TLS", &format_args!("{error:#}")),
            }
        }
        tokio::time::sleep(PERIOD).await;
    }
}

struct Driver<'a, C> {
    tls: &'a Tls,
    clients: &'a C,
    secret_metadata: ObjectMeta,
}

impl<C: Clients> Driver<'_, C> {
    async fn round(&mut self) -> anyhow::Result<()> {
        let Tls { config, statefulset, client, namespace, .. } = self.tls;
        let (secrets, sets) = (self.tls.secrets(), Api::<StatefulSet>::namespaced(client.clone(), namespace));
        let name = secret::name(statefulset);
        let stored = api::get_or_new(&secrets, &name, &mut self.secret_metadata).await.context("Secret")?;
        let servers = Servers(call(sets.get(statefulset)).await.context("StatefulSet")?);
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
                let pods = Api::<Pod>::namespaced(client.clone(), namespace);
                let of_servers = ListParams::default().labels("app.kubernetes.io/component=zookeeper");
                let pods = call(pods.list(&of_servers)).await.context("pods")?.items;
                let Some(stage) = servers.first_stage(goal.mode, &pods) else { return Ok(()) };
                if stage == goal.mode.stage() && servers.is_any_ready() {
                    tracing::error!("the certificates in the Secret {name} are lost: {RESTART_ALL}");
                }
                State::new(stage, &goal, now())?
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

    async fn advance(&self, state: &State, goal: &Goal<'_>, servers: &Servers) -> anyhow::Result<State> {
        // Identities are made from what this replica's watch has brought, which may lag.
        let is_known = self.tls.state().as_deref() == Some(state);
        let identities_written = state.awaits_identities() && is_known && self.clients.update_identities().await;
        let servers_restarted = servers.have(state.restart.as_ref()) && servers.are_at_rest();
        let seen = Seen { now: now(), servers_restarted, identities_written };
        if seen.now >= state.current.expires() {
            tracing::error!("the bundled ensemble's certificates have expired: {RESTART_ALL}");
        }
        state.advance(goal, &seen)
    }
}
