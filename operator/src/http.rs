//! Every port that the operator or the upkeep serves.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use axum::response::Response;
use futures::FutureExt;
use http_body_util::BodyExt;
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio_rustls::TlsAcceptor;
use zklock_service::connections::{Place, accept};

const WEBHOOK_CONNECTIONS: usize = 512;
/// On each port of probes and metrics.
const PROBE_CONNECTIONS: usize = 64;
const MAX_HEAD: usize = 32 << 10;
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
    let most = if tls.is_some() { WEBHOOK_CONNECTIONS } else { PROBE_CONNECTIONS };
    let serve = |stream: TcpStream, place| {
        let (tls, router) = (tls.clone(), router.clone());
        let exchange = async move {
            let _ = stream.set_nodelay(true);
            match tls {
                None => answer(stream, router, place).await,
                Some(tls) => match tls.accept(stream).await {
                    Ok(stream) => answer(stream, router, place).await,
                    Err(error) => tracing::debug!(%error, "a TLS handshake failed"),
                },
            }
        };
        tokio::time::timeout(EXCHANGE_TIMEOUT, exchange).map(drop)
    };
    accept(listener, |open| open < most, serve).await;
}

/// One request a connection. The API server does not retry an admission, so a connection that it kept to a replica
/// that has since gone would cost a pod.
async fn answer(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router, place: Arc<Place>) {
    let service = service_fn(move |request| handle(request, router.clone(), place.clone()));
    let mut http = http1::Builder::new();
    http.keep_alive(false).max_buf_size(MAX_HEAD);
    if let Err(error) = http.serve_connection(TokioIo::new(stream), service).await {
        tracing::debug!(%error, "a connection broke");
    }
}

/// The connection is busy from when the handler is done with the body, since until then it waits for the peer.
async fn handle(request: Request<Incoming>, router: Router, place: Arc<Place>) -> Result<Response, Infallible> {
    let (reading, read) = oneshot::channel::<Infallible>();
    let keep_reading = move |frame| {
        let _ = &reading;
        frame
    };
    let mut response = pin!(TowerToHyperService::new(router).call(request.map(|body| body.map_frame(keep_reading))));
    tokio::select! {
        response = &mut response => response,
        _ = read => {
            let _busy = place.busy();
            response.await
        }
    }
}
