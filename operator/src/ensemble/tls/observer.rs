//! Every replica's watch of the Secret, and the certificates that it gives clients from what it has seen.

use std::sync::{Arc, Mutex};

use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Client};
use tokio::sync::watch;
use zklock_lock::zk::Credentials;
use zklock_lock::{Problem, Reason};

use super::config::Config;
use super::secret::{self, Stored};
use super::state::{ForClients, Mode, State};
use crate::cluster::api;
use crate::metrics::Metrics;
use crate::names::MANAGER;
use crate::pki::Pair;

/// What a replica knows of the bundled ensemble's TLS.
pub(crate) struct Tls {
    pub(super) config: Config,
    pub(super) statefulset: String,
    pub(super) client: Client,
    pub(super) namespace: String,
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
                Event::InitDone => _ = self.is_loaded.send_replace(true),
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
    pub fn for_clients(&self) -> Result<Option<ForClients>, Problem> {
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

    pub(super) fn state(&self) -> Option<Arc<State>> {
        self.state.lock().expect("not poisoned").clone()
    }

    pub(super) fn secrets(&self) -> Api<Secret> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }
}
