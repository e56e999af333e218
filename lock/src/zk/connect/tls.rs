//! TLS to a server, where the client crate's own will not do.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::WebPkiServerVerifier;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::credentials::Credentials;
use super::resolver::Endpoint;

/// How long a server that takes no clients gets to hang up.
const HANG_UP_PATIENCE: Duration = Duration::from_millis(250);

/// Why TLS could not be set up.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;

/// The one that the program has installed, which the client crate uses too.
pub fn provider() -> Arc<CryptoProvider> {
    match CryptoProvider::get_default() {
        Some(installed) => installed.clone(),
        None => Arc::new(rustls::crypto::aws_lc_rs::default_provider()),
    }
}

pub async fn connect_tcp(endpoint: &Endpoint) -> io::Result<TcpStream> {
    let tcp = TcpStream::connect(endpoint.address).await?;
    tcp.set_nodelay(true)?;
    Ok(tcp)
}

/// Verifies that the peer is `host`, by the authorities and revocation lists in `ca.crt`.
pub async fn handshake(credentials: &Credentials, host: &str, tcp: TcpStream) -> Result<TlsStream<TcpStream>, Failure> {
    let connector = TlsConnector::from(Arc::new(client_config(credentials)?));
    Ok(connector.connect(ServerName::try_from(host.to_owned())?, tcp).await?)
}

fn client_config(credentials: &Credentials) -> Result<ClientConfig, Failure> {
    let ca = credentials.ca.as_deref().unwrap_or_default();
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(parse_all::<CertificateDer>(ca)?);
    let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), provider())
        .with_crls(parse_all::<CertificateRevocationListDer>(ca)?)
        .build()?;
    let config = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_webpki_verifier(verifier);
    match &credentials.identity {
        None => Ok(config.with_no_client_auth()),
        Some((chain, key)) => {
            Ok(config.with_client_auth_cert(parse_all(chain)?, PrivateKeyDer::from_pem_slice(key.as_bytes())?)?)
        }
    }
}

/// Every section of one kind in a PEM file.
fn parse_all<T: PemObject>(pem: &str) -> Result<Vec<T>, Failure> {
    Ok(T::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>()?)
}

/// Why TLS to this server fails, if it does. The client crate reports every such failure as a lost connection.
pub async fn diagnose(credentials: &Credentials, endpoint: &Endpoint) -> Option<String> {
    credentials.ca.as_ref()?;
    let tcp = connect_tcp(endpoint).await.ok()?;
    let exchange = async {
        let mut tls = handshake(credentials, &endpoint.host, tcp).await?;
        // Under TLS 1.3 a server rejects our certificate only after the handshake.
        tls.write_all(b"srvr").await?;
        tls.read_u8().await?;
        Ok::<(), Failure>(())
    };
    let error = exchange.await.err()?;
    // What TLS itself objects to comes as invalid data.
    let was_cut_off = error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() != io::ErrorKind::InvalidData);
    if was_cut_off && hangs_up_at_once(endpoint).await {
        return None;
    }
    Some(error.to_string())
}

/// A server outside a quorum may hang up before it has heard a word, which is no fault of TLS.
async fn hangs_up_at_once(endpoint: &Endpoint) -> bool {
    let listen = async { connect_tcp(endpoint).await?.read_u8().await };
    matches!(timeout(HANG_UP_PATIENCE, listen).await, Ok(Err(_)))
}
