//! Reaching the API server as kubectl does, for the operator and for `kubectl zklock`.
//!
//! ```text
//! flags, KUBECONFIG, a pod's service account ─► kubeconfig ─► ApiServer ─► Client
//!                     HTTPS_PROXY, NO_PROXY ─► proxy ─► Route ──┘          └─► dialer ─► proxy or server
//! ```
//!
//! The client is put together here from kube's parts. kube's own would send loopback addresses to a proxy, let
//! `NO_PROXY` overrule `proxy-url`, leave out a SOCKS proxy's password, and run an exec plugin three times.

mod dialer;
mod kubeconfig;
mod no_proxy;
mod oidc;
mod proxy;
mod tls;

use std::sync::Arc;

use anyhow::{Context, Result};
use dialer::Dialer;
use hyper_timeout::TimeoutConnector;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use kube::client::retry::RetryPolicy;
use kube::client::{Body, ConfigExt};
use kube::{Client, Config};
pub use kubeconfig::Flags;
use proxy::Route;
use tls::Tls;
use tower::retry::RetryLayer;
use tower::{BoxError, ServiceBuilder};

/// An API server, the credentials for it, and the way to it.
pub struct ApiServer {
    /// May be changed before [`ApiServer::client`] is called. Its `proxy_url` is not used.
    pub config: Config,
    route: Route,
}

impl ApiServer {
    /// Runs the kubeconfig's exec plugin, if it has one, but does not connect yet.
    pub fn client(self) -> Result<Client> {
        let ApiServer { mut config, route } = self;
        let authorization = config.auth_layer().with_context(|| credentials_hint(&config))?;
        if authorization.is_some() {
            // The plugin gave a token, so it need not be run again to ask for a certificate.
            config.auth_info.exec = None;
        }
        let tls = Tls::new(config.clone())?;

        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        // As in kubectl, an https:// proxy is checked with the cluster's TLS settings.
        let dialer = Arc::new(Dialer { route, tls_to_proxy: tls.over(tcp.clone()), tcp });
        let mut connector = TimeoutConnector::new(tls.over(tower::service_fn(move |to| dialer.clone().dial(to))));
        connector.set_connect_timeout(config.connect_timeout);
        connector.set_read_timeout(config.read_timeout);
        connector.set_write_timeout(config.write_timeout);
        connector.set_reset_reader_on_write(config.reset_reader_on_write);
        let http = hyper_util::client::legacy::Builder::new(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .build::<_, Body>(connector);

        let service = ServiceBuilder::new()
            .layer(config.base_uri_layer())
            .option_layer(config.default_retry.then(|| RetryLayer::new(RetryPolicy::server_retry())))
            .option_layer(authorization)
            .layer(config.extra_headers_layer()?)
            .map_err(BoxError::from)
            .service(http);
        Ok(Client::new(service, config.default_namespace))
    }
}

fn credentials_hint(config: &Config) -> String {
    match config.auth_info.exec.as_ref().and_then(|exec| exec.install_hint.as_ref()) {
        Some(hint) => format!("cannot get credentials for the cluster ({})", hint.trim()),
        None => "cannot get credentials for the cluster".to_owned(),
    }
}
