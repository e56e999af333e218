//! TLS to a chosen address of a name.
//!
//! The client crate takes one host, which it both resolves and verifies, and takes no socket or verifier of ours. Given
//! the name, it would wait for the resolver at each connection and stop at the first silent address. Given the address,
//! it would refuse a certificate for the name. So we connect to the server ourselves, and the crate connects to us:
//!
//! ```text
//!  client crate ══ TLS on loopback ══► Tunnel ══ TLS to the address, verifying the name ══► server
//! ```
//!
//! Both ends of the first leg show a key that is made for this one connection and never leaves memory. Another process
//! on the host can therefore neither read that leg nor use our identity through it.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use rcgen::{CertificateParams, CertifiedKey, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::client::TlsStream;
use zookeeper_client::TlsOptions;

use super::credentials::Credentials;
use super::resolver::Endpoint;
use super::tls::{self, Failure};

/// Carries one connection. Dropping it closes both legs.
pub struct Tunnel {
    /// Where the client crate must connect, and with which options.
    pub entrance: SocketAddr,
    pub client_options: TlsOptions,
    relay: BoxFuture<'static, Infallible>,
}

impl Tunnel {
    /// Connects to the server, and verifies its name.
    pub async fn open(credentials: &Credentials, endpoint: &Endpoint) -> Result<Tunnel, Failure> {
        let server = tls::handshake(credentials, &endpoint.host, tls::connect_tcp(endpoint).await?).await?;

        let identity = new_identity()?;
        let (certificate, key) = (identity.cert.pem(), identity.signing_key.serialize_pem());
        let client_options = TlsOptions::new().with_pem_ca(&certificate)?.with_pem_identity(&certificate, &key)?;
        let acceptor = acceptor(&identity)?;

        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let entrance = listener.local_addr()?;
        let relay = async move {
            // However this ends, the client crate sees its connection close.
            let _ = relay(listener, acceptor, server).await;
            std::future::pending().await
        };
        Ok(Tunnel { entrance, client_options, relay: relay.boxed() })
    }

    /// Passes bytes both ways until `work`, which uses the tunnel, is done.
    pub async fn carry<T>(&mut self, work: impl Future<Output = T>) -> T {
        tokio::select! {
            biased;
            outcome = work => outcome,
            never = &mut self.relay => match never {},
        }
    }
}

/// Both ends sign with it and check it several times, so it is of the quickest kind.
fn new_identity() -> Result<CertifiedKey<KeyPair>, Failure> {
    let signing_key = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
    let cert = CertificateParams::new([Ipv4Addr::LOCALHOST.to_string()])?.self_signed(&signing_key)?;
    Ok(CertifiedKey { cert, signing_key })
}

/// Shows `identity`, and admits only a client that shows it too.
fn acceptor(identity: &CertifiedKey<KeyPair>) -> Result<TlsAcceptor, Failure> {
    let mut roots = RootCertStore::empty();
    roots.add(identity.cert.der().clone())?;
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), tls::provider()).build()?;
    let key = PrivateKeyDer::Pkcs8(identity.signing_key.serialize_der().into());
    let config = ServerConfig::builder_with_provider(tls::provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(vec![identity.cert.der().clone()], key)?;
    Ok(Arc::new(config).into())
}

async fn relay(listener: TcpListener, acceptor: TlsAcceptor, mut server: TlsStream<TcpStream>) -> io::Result<()> {
    let (tcp, _) = listener.accept().await?;
    drop(listener);
    tcp.set_nodelay(true)?;
    let mut client = acceptor.accept(tcp).await?;
    tokio::io::copy_bidirectional(&mut client, &mut server).await?;
    Ok(())
}
