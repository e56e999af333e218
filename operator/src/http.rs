//! The accept loop of every port that the operator or the upkeep serves.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

const CONNECTIONS: usize = 512;
/// As long as the API server waits for a webhook.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(10);

/// `address` is `:PORT`, `IP:PORT` or `HOST:PORT`.
pub async fn listen(address: &str) -> anyhow::Result<TcpListener> {
    let listener = match zklock_service::listen::parse_address(address) {
        Ok(address) => zklock_service::listen::bind(address).await,
        Err(_) => TcpListener::bind(address).await,
    };
    listener.with_context(|| format!("cannot listen on {address}"))
}

pub async fn serve(listener: TcpListener, tls: Option<TlsAcceptor>, router: Router) {
    let slots = Arc::new(Semaphore::new(CONNECTIONS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let (tls, router) = (tls.clone(), router.clone());
        tokio::spawn(tokio::time::timeout(EXCHANGE_TIMEOUT, async move {
            let _slot = slot;
            let _ = stream.set_nodelay(true);
            match tls {
                None => answer(stream, router).await,
                Some(tls) => match tls.accept(stream).await {
                    Ok(stream) => answer(stream, router).await,
                    Err(error) => tracing::debug!(%error, "a TLS handshake failed"),
                },
            }
        }));
    }
}

/// One request a connection. The API server does not retry an admission, so a connection that it kept to a replica
/// that has since gone would cost a pod.
async fn answer(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router) {
    let service = TowerToHyperService::new(router);
    if let Err(error) = http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service).await {
        tracing::debug!(%error, "a connection broke");
    }
}
