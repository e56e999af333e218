//! Mutual TLS for the bundled ensemble: its certificates, and the way between `off`, `optional` and `required`.
//!
//! One Secret holds the [`State`], and with it the files that the servers mount.
//!
//! ```text
//!  the leader:     driver ─► Secret ─► the servers, which it restarts one by one
//!                              │
//!  every replica:              └─► Tls ─► each namespace's identity, and the operator's own session
//! ```

mod driver;
mod generation;
mod secret;
mod servers;
mod state;
mod wait;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use clap::Args;
pub(crate) use driver::drive;
use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Client};
use secret::Stored;
pub use state::Mode;
use state::State;
use tokio::sync::watch;
pub use wait::Wait;
use zklock_lock::zk::Credentials;
use zklock_lock::{Problem, Reason, duration};

use crate::cluster::api;
use crate::metrics::Metrics;
use crate::names::MANAGER;
use crate::pki::Pair;

/// The flags for the bundled ensemble's TLS.
#[derive(Args, Clone, Debug)]
#[group(id = "tls")]
pub struct Config {
    /// The bundled ensemble's StatefulSet. Its certificates are kept in the Secret NAME-tls
    #[arg(long, env = "ZKLOCK_BUNDLED_NAME", requires = "bundled_hosts")]
    bundled_name: Option<String>,
    /// Every name by which clients reach the bundled servers
    #[arg(long, env = "ZKLOCK_BUNDLED_HOSTS", value_delimiter = ',')]
    bundled_hosts: Vec<String>,
    /// Whether the bundled ensemble takes TLS, and whether it takes anything else
    #[arg(long, env = "ZKLOCK_BUNDLED_TLS", default_value = "off", requires = "bundled_name")]
    bundled_tls: Mode,
    /// How long its certificates are valid. They are rotated after two thirds of that
    #[arg(long, env = "ZKLOCK_BUNDLED_TLS_LIFETIME", default_value = "8760h", value_parser = lifetime)]
    bundled_tls_lifetime: Duration,
    /// How long kubelets may take to bring a changed Secret to running pods
    #[arg(long, env = "ZKLOCK_BUNDLED_TLS_DELIVERY_TIME", default_value = "2m", value_parser = duration::parse)]
    bundled_tls_delivery_time: Duration,
}

fn lifetime(text: &str) -> Result<Duration, String> {
    let lifetime = duration::parse(text).map_err(|error| error.to_string())?;
    if lifetime < Duration::from_secs(3600) {
        return Err("use 1h or more, since a rotation restarts every server three times".into());
    }
    Ok(lifetime)
}

/// What a replica knows of the bundled ensemble's TLS.
pub(crate) struct Tls {
    config: Config,
    statefulset: String,
    client: Client,
    namespace: String,
    /// The last state that was stored. It outlasts the loss of the Secret.
    state: Mutex<Option<Arc<State>>>,
    is_loaded: watch::Sender<bool>,
}

impl Tls {
    /// `None` with an external ensemble.
    pub fn new(client: Client, namespace: &str, config: &Config) -> Option<Arc<Tls>> {
        Some(Arc::new(Tls {
            statefulset: config.bundled_name.clone()?,
            config: config.clone(),
            client,
            namespace: namespace.into(),
            state: Mutex::default(),
            is_loaded: watch::Sender::new(false),
        }))
    }

    /// Follows the Secret, for ever.
    pub async fn observe(self: Arc<Self>, metrics: Arc<Metrics>) {
        let only_ours =
            watcher::Config::default().fields(&format!("metadata.name={}", secret::name(&self.statefulset)));
        let mut events = api::watch(self.secrets(), only_ours);
        while let Some(event) = events.next().await {
            match event {
                Event::InitApply(secret) | Event::Apply(secret) => match secret::read(&secret) {
                    Stored::On(state) => *self.state.lock().expect("not poisoned") = Some(Arc::from(state)),
                    Stored::Off => *self.state.lock().expect("not poisoned") = None,
                    Stored::Nothing => {}
                },
                Event::InitDone => drop(self.is_loaded.send_replace(true)),
                Event::Init | Event::Delete(_) => {}
            }
            let (expires, is_changing) = match self.state() {
                Some(state) => (state.expires(), !state.is_at_rest_in(self.config.bundled_tls)),
                None => (0, self.config.bundled_tls != Mode::Off),
            };
            metrics.tls_expiry.set(expires as i64);
            metrics.tls_changing.set(is_changing.into());
        }
    }

    /// Until this returns, a replica would take the certificates out of every identity that it wrote.
    pub async fn loaded(&self) {
        let _ = self.is_loaded.subscribe().wait_for(|is_loaded| *is_loaded).await;
    }

    /// What clients are to use now, or `None` if that is plain text.
    pub fn for_clients(&self) -> Result<Option<state::ForClients>, Problem> {
        match self.state() {
            Some(state) => Ok(state.for_clients()),
            None if self.config.bundled_tls == Mode::Off => Ok(None),
            None => Err(Reason::InvalidCredentials.because(
                "the bundled ensemble has no certificates yet: if this lasts, see the log of the operator's leader",
            )),
        }
    }

    /// The operator's own, with a new certificate for each connection.
    pub fn own_credentials(&self) -> Result<Credentials, Problem> {
        let Some(clients) = self.for_clients()? else { return Ok(Credentials::default()) };
        let Pair { certificate, key } = clients.issuer.issue_client(MANAGER).map_err(|error| {
            Reason::InvalidCredentials.because(format!("cannot issue the operator's certificate: {error}"))
        })?;
        Ok(Credentials { ca: Some(clients.trusted), identity: Some((certificate, key)), ..Credentials::default() })
    }

    fn state(&self) -> Option<Arc<State>> {
        self.state.lock().expect("not poisoned").clone()
    }

    fn secrets(&self) -> Api<Secret> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }
}
