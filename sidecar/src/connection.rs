//! The HTTP client of probes, hooks and health checks. Each request has a connection of its own: HTTP/1.1 or HTTP/2,
//! with or without TLS.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::{http1, http2};
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::{self, ClientConfig, DigitallySignedStruct, InvalidMessage, SignatureScheme};
use zklock_lock::duration;

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Http1,
    Http2,
}

#[derive(Debug, thiserror::Error)]
#[error("the server does not speak TLS")]
pub struct NotTls;

pub struct Connection {
    stream: Box<dyn Stream>,
    pub protocol: Protocol,
}

impl Connection {
    pub async fn plain(host: &str, port: u16, protocol: Protocol) -> Result<Connection> {
        Ok(Connection { stream: Box::new(dial(host, port).await?), protocol })
    }

    /// The server chooses the protocol, up to `newest`.
    pub async fn tls(host: &str, port: u16, newest: Protocol) -> Result<Connection> {
        let mut config = ClientConfig::builder_with_provider(Arc::new(default_provider()))
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(AnyCertificate))
            .with_no_client_auth();
        if newest == Protocol::Http2 {
            config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        }
        let name = ServerName::try_from(host.to_owned())?;
        let stream = match TlsConnector::from(Arc::new(config)).connect(name, dial(host, port).await?).await {
            Ok(stream) => stream,
            Err(error) if is_not_tls(&error) => return Err(NotTls.into()),
            Err(error) => return Err(error.into()),
        };
        let protocol = match stream.get_ref().1.alpn_protocol() {
            Some(b"h2") => Protocol::Http2,
            _ => Protocol::Http1,
        };
        Ok(Connection { stream: Box::new(stream), protocol })
    }

    /// The connection closes when the answer is dropped, or this call is cancelled.
    pub async fn send(self, request: Request<Full<Bytes>>) -> Result<Response<Incoming>> {
        let stream = TokioIo::new(self.stream);
        match self.protocol {
            Protocol::Http1 => {
                let mut settings = http1::Builder::new();
                // The spelling that Go sends, and the answers that it puts up with.
                settings
                    .title_case_headers(true)
                    .allow_spaces_after_header_name_in_responses(true)
                    .allow_obsolete_multiline_headers_in_responses(true);
                let (mut sender, driver) = settings.handshake(stream).await?;
                tokio::spawn(driver);
                Ok(sender.send_request(request).await?)
            }
            Protocol::Http2 => {
                let (mut sender, driver) = http2::handshake(TokioExecutor::new(), stream).await?;
                tokio::spawn(driver);
                Ok(sender.send_request(request).await?)
            }
        }
    }
}

/// Gives up on an answer after `limit`.
pub async fn within<T>(limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(limit, work).await.map_err(|_| anyhow!("no answer within {}", duration::format(limit)))?
}

/// Any status from 200 to 399 does, as for the kubelet.
pub fn passes(status: StatusCode) -> bool {
    status.is_success() || status.is_redirection()
}

async fn dial(host: &str, port: u16) -> io::Result<TcpStream> {
    let stream = TcpStream::connect((host, port)).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

fn is_not_tls(error: &io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    matches!(cause, Some(rustls::Error::InvalidMessage(InvalidMessage::InvalidContentType)))
}

/// The kubelet verifies no certificate for a probe or a hook. Nothing else may use this.
#[derive(Debug)]
struct AnyCertificate;

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        default_provider().signature_verification_algorithms.supported_schemes()
    }
}
