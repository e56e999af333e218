//! kube's layers, on a connector that follows a [`Route`].

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper_rustls::{FixedServerNameResolver, HttpsConnector, HttpsConnectorBuilder};
use hyper_timeout::TimeoutConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use kube::client::retry::RetryPolicy;
use kube::client::{Body, ConfigExt};
use kube::config::AuthInfo;
use kube::{Client, Config};
use rustls::ClientConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use secrecy::ExposeSecret;
use tower::retry::RetryLayer;
use tower::{BoxError, ServiceBuilder};

use super::proxy::{Route, tcp};

/// An API server, the credentials for it, and the way to it.
pub struct ApiServer {
    /// May be changed before [`ApiServer::client`] is called. Its `proxy_url` is not used.
    pub config: Config,
    pub(super) route: Route,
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
        let tls = tls_config(config.clone())?;
        // As in kubectl, an https:// proxy is checked with the cluster's TLS settings.
        let to_proxy = with_tls(tcp(), &tls, &config)?;
        let dialer = tower::service_fn(move |server| route.clone().dial(server, to_proxy.clone()));

        let mut connector = TimeoutConnector::new(with_tls(dialer, &tls, &config)?);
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

fn with_tls<C>(connector: C, tls: &ClientConfig, config: &Config) -> Result<HttpsConnector<C>> {
    let mut builder = HttpsConnectorBuilder::new().with_tls_config(tls.clone()).https_or_http();
    if let Some(name) = config.tls_server_name.clone() {
        let name = ServerName::try_from(name).context("tls-server-name must be a host name or an IP address")?;
        builder = builder.with_server_name_resolver(FixedServerNameResolver::new(name));
    }
    Ok(builder.enable_http1().wrap_connector(connector))
}

/// The user's certificate goes around kube. There rustls would parse it and refuse one of X.509 version 1, which
/// `openssl x509 -req` has long made and the API server accepts.
fn tls_config(mut config: Config) -> Result<ClientConfig> {
    let user = &config.auth_info;
    let key_data = user.client_key_data.as_ref().map(ExposeSecret::expose_secret);
    let chain = read_pem("client-certificate", user.client_certificate_data.as_deref(), &user.client_certificate)?;
    let (Some(chain), Some(key)) = (chain, read_pem("client-key", key_data, &user.client_key)?) else {
        return Ok(config.rustls_client_config()?);
    };
    let chain: Vec<_> = CertificateDer::pem_slice_iter(&chain).collect::<Result<_, _>>().unwrap_or_default();
    ensure!(!chain.is_empty(), "the kubeconfig's client-certificate is not a PEM certificate");
    let key = PrivateKeyDer::from_pem_slice(&key).context("the kubeconfig's client-key is not a PEM key")?;
    let key = rustls::crypto::aws_lc_rs::sign::any_supported_type(&key).context("cannot use the client-key")?;

    config.auth_info = AuthInfo::default();
    let mut tls = config.rustls_client_config()?;
    tls.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(CertifiedKey::new(chain, key)));
    Ok(tls)
}

/// A kubeconfig gives each PEM either in base64 or as a file.
fn read_pem(field: &str, data: Option<&str>, path: &Option<String>) -> Result<Option<Vec<u8>>> {
    if let Some(data) = data.filter(|data| !data.is_empty()) {
        let data = data.replace(char::is_whitespace, "");
        return Ok(Some(STANDARD.decode(data).with_context(|| format!("{field}-data is not base64"))?));
    }
    match path.as_deref() {
        None | Some("") => Ok(None),
        Some(path) => Ok(Some(std::fs::read(path).with_context(|| format!("cannot read the {field} {path}"))?)),
    }
}
