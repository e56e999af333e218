//! TLS to the API server, and to an https:// proxy.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper_rustls::{FixedServerNameResolver, HttpsConnector, HttpsConnectorBuilder};
use kube::Config;
use kube::client::ConfigExt;
use kube::config::AuthInfo;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use secrecy::ExposeSecret;

pub struct Tls {
    config: rustls::ClientConfig,
    /// The kubeconfig's `tls-server-name`.
    server_name: Option<ServerName<'static>>,
}

impl Tls {
    pub fn new(mut cluster: Config) -> Result<Tls> {
        let identity = client_identity(&cluster.auth_info)?;
        if identity.is_some() {
            cluster.auth_info = AuthInfo::default();
        }
        let mut config = cluster.rustls_client_config()?;
        if let Some(identity) = identity {
            config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(identity));
        }
        let server_name = cluster.tls_server_name.map(ServerName::try_from).transpose();
        Ok(Tls { config, server_name: server_name.context("tls-server-name must be a host name or an IP address")? })
    }

    pub fn over<C>(&self, connector: C) -> HttpsConnector<C> {
        let mut builder = HttpsConnectorBuilder::new().with_tls_config(self.config.clone()).https_or_http();
        if let Some(name) = &self.server_name {
            builder = builder.with_server_name_resolver(FixedServerNameResolver::new(name.clone()));
        }
        builder.enable_http1().wrap_connector(connector)
    }
}

/// The user's certificate and key. Through kube, rustls would parse the certificate and refuse one of X.509 version 1,
/// which `openssl x509 -req` has long made and the API server accepts.
fn client_identity(user: &AuthInfo) -> Result<Option<CertifiedKey>> {
    let key_data = user.client_key_data.as_ref().map(ExposeSecret::expose_secret);
    let chain = read_pem("client-certificate", user.client_certificate_data.as_deref(), &user.client_certificate)?;
    let (Some(chain), Some(key)) = (chain, read_pem("client-key", key_data, &user.client_key)?) else {
        return Ok(None);
    };
    let chain: Vec<_> = CertificateDer::pem_slice_iter(&chain).collect::<Result<_, _>>().unwrap_or_default();
    ensure!(!chain.is_empty(), "the kubeconfig's client-certificate is not a PEM certificate");
    let key = PrivateKeyDer::from_pem_slice(&key).context("the kubeconfig's client-key is not a PEM key")?;
    let key = rustls::crypto::aws_lc_rs::sign::any_supported_type(&key).context("cannot use the client-key")?;
    Ok(Some(CertifiedKey::new(chain, key)))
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
