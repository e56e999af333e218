//! Asking the upkeeps of all three servers.

use std::time::Duration;

use axum::body::{Body, Bytes, to_bytes};
use axum::http::StatusCode;
use axum::http::uri::Authority;
use futures::future::join_all;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use tokio::time::timeout;

use super::disk::Disk;

/// For the server's answer, and then for the peers'. The chart's probes wait longer than both together.
pub const PATIENCE: Duration = Duration::from_secs(2);
const MAX_ANSWER: usize = 64;

#[derive(Clone)]
pub struct Peers {
    pub addresses: Vec<Authority>,
    client: Client<HttpConnector, Body>,
}

impl Peers {
    pub fn new(addresses: Vec<Authority>) -> Peers {
        Peers { addresses, client: Client::builder(TokioExecutor::new()).build_http() }
    }

    pub async fn is_any_serving(&self) -> bool {
        join_all(self.addresses.iter().map(|peer| self.ask(peer, "serving"))).await.iter().any(Option::is_some)
    }

    /// `None` if that peer does not say.
    pub async fn disk(&self, peer: &Authority) -> Option<Disk> {
        Disk::from_word(&self.ask(peer, "disk").await?)
    }

    async fn ask(&self, peer: &Authority, path: &str) -> Option<Bytes> {
        let exchange = async {
            let answer = self.client.get(format!("http://{peer}/{path}").parse().ok()?).await.ok()?;
            let body = (answer.status() == StatusCode::OK).then(|| Body::new(answer.into_body()))?;
            to_bytes(body, MAX_ANSWER).await.ok()
        };
        timeout(PATIENCE, exchange).await.ok()?
    }
}
