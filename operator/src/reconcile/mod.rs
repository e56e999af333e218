//! The leader's work. Each lock has one task of three loops, joined only by latest-value channels, so that a slow API
//! server never delays a definition and a status never delays a label.
//!
//! ```text
//!               ┌─ resource ─► keeper ◄─► ZooKeeper (session)
//!  watches ─► table              │ view
//!               ├─ pods ───────► mirror ─► role label, gate, deletion cost
//!               └─ status ─────► report ─► status, Events
//! ```

mod definition;
mod disown;
mod events;
mod handover;
mod keeper;
mod lanes;
mod mirror;
mod pod;
mod report;
mod resource;
mod roles;
mod session;
mod status;
mod table;
mod view;

use std::sync::Arc;

pub use disown::disown_pods;
use kube::Client;
use lanes::{Lanes, Write};
pub use resource::WatchedLock;
pub use status::uninstalled as uninstalled_status;
use tokio::sync::watch;
use zklock_lock::zk::Ensemble;

use crate::api::{self, call};
use crate::identity::Identities;
use crate::metrics::{Metrics, Raised};
use crate::settings::{Prefixes, Settings};

pub struct Context {
    client: Client,
    ensemble: Ensemble,
    identities: Arc<Identities>,
    metrics: Arc<Metrics>,
    prefixes: Prefixes,
    replica: String,
    lanes: Lanes,
}

impl Context {
    pub fn new(
        client: Client,
        ensemble: Ensemble,
        identities: Arc<Identities>,
        metrics: Arc<Metrics>,
        settings: &Settings,
    ) -> Arc<Context> {
        Arc::new(Context {
            client,
            ensemble,
            identities,
            metrics,
            prefixes: settings.interop_prefixes.clone(),
            replica: settings.pod_name.clone(),
            lanes: Lanes::default(),
        })
    }

    /// Builds the request only when its turn has come.
    async fn write<T, F>(&self, kind: Write, request: impl FnOnce() -> F) -> Result<T, api::Error>
    where
        F: Future<Output = kube::Result<T>>,
    {
        let _turn = self.lanes.turn(kind).await;
        self.send(kind, request()).await
    }

    async fn send<T>(&self, kind: Write, request: impl Future<Output = kube::Result<T>>) -> Result<T, api::Error> {
        let result = call(request).await;
        let outcome = if result.is_ok() { "ok" } else { "failed" };
        self.metrics.writes.get_or_create(&[("kind", kind.label()), ("outcome", outcome)]).inc();
        result
    }
}

/// Runs until it is dropped, which stops every task that it started.
pub async fn run(context: Arc<Context>) {
    let _leading = Raised::new(&context.metrics.leader);
    let (sender, link) = watch::channel(session::Link::connecting());
    tokio::join!(
        session::maintain(&context, sender),
        table::run(context.clone(), link),
        disown::disown_leavers(&context)
    );
}
