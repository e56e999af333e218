//! The server's probes.
//!
//! | The server | `/startupz` | `/readyz` | `/livez` |
//! |---|---|---|---|
//! | serves, in a quorum | passes | passes | passes |
//! | is outside a quorum that another server is in | passes | fails | fails |
//! | is outside a quorum, and so is every server that it can ask | passes | fails | passes |
//! | does not answer | fails | fails | fails |
//!
//! A restart does not bring back a lost quorum, and would only delay its return.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::uri::Authority;
use axum::routing::get;
use futures::future::join_all;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

/// For the server's answer, and then for the peers'. The chart's probes wait longer than both together.
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_ANSWER: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerState {
    Leading,
    Following,
    OutsideQuorum,
    Silent,
}

impl ServerState {
    /// Reads the answer to `srvr`. A read-only server has a mode too, and is outside the quorum.
    fn from_answer(answer: &str) -> ServerState {
        match answer.lines().find_map(|line| line.strip_prefix("Mode: ")) {
            Some("leader") => ServerState::Leading,
            Some("follower") => ServerState::Following,
            _ if answer.is_empty() => ServerState::Silent,
            _ => ServerState::OutsideQuorum,
        }
    }

    pub fn is_serving(self) -> bool {
        matches!(self, ServerState::Leading | ServerState::Following)
    }
}

pub struct Health {
    server: Vec<SocketAddr>,
    peers: Vec<Authority>,
    client: Client<HttpConnector, Body>,
}

impl Health {
    pub fn new(server: Vec<SocketAddr>, peers: Vec<Authority>) -> Health {
        let client = Client::builder(TokioExecutor::new()).build_http();
        Health { server, peers, client }
    }

    pub async fn server_state(&self) -> ServerState {
        match timeout(PATIENCE, self.ask_server()).await {
            Ok(Ok(answer)) => ServerState::from_answer(&answer),
            _ => ServerState::Silent,
        }
    }

    async fn ask_server(&self) -> io::Result<String> {
        let mut stream = TcpStream::connect(self.server.as_slice()).await?;
        stream.write_all(b"srvr").await?;
        let mut answer = String::new();
        stream.take(MAX_ANSWER).read_to_string(&mut answer).await?;
        Ok(answer)
    }

    async fn is_any_peer_serving(&self) -> bool {
        join_all(self.peers.iter().map(|peer| self.is_peer_serving(peer))).await.contains(&true)
    }

    async fn is_peer_serving(&self, peer: &Authority) -> bool {
        let Ok(uri) = format!("http://{peer}/serving").parse() else { return false };
        matches!(timeout(PATIENCE, self.client.get(uri)).await, Ok(Ok(answer)) if answer.status() == StatusCode::OK)
    }
}

pub fn router(health: Arc<Health>) -> Router {
    Router::new()
        .route("/startupz", get(started))
        .route("/serving", get(serving))
        .route("/readyz", get(serving))
        .route("/livez", get(alive))
        .with_state(health)
}

type ProbeResult = Result<(), (StatusCode, &'static str)>;

const SILENT: &str = "the server does not answer";

fn fail(why: &'static str) -> ProbeResult {
    Err((StatusCode::SERVICE_UNAVAILABLE, why))
}

async fn started(State(health): State<Arc<Health>>) -> ProbeResult {
    if health.server_state().await == ServerState::Silent { fail(SILENT) } else { Ok(()) }
}

async fn serving(State(health): State<Arc<Health>>) -> ProbeResult {
    match health.server_state().await {
        ServerState::Leading | ServerState::Following => Ok(()),
        ServerState::OutsideQuorum => fail("the server is not in a quorum"),
        ServerState::Silent => fail(SILENT),
    }
}

async fn alive(State(health): State<Arc<Health>>) -> ProbeResult {
    let why = match health.server_state().await {
        ServerState::Silent => SILENT,
        ServerState::OutsideQuorum if health.is_any_peer_serving().await => {
            "the others have a quorum without the server"
        }
        _ => return Ok(()),
    };
    // The kubelet's Event gives only the status code.
    tracing::warn!("{why}, and it will be restarted if that lasts");
    fail(why)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_leader_or_a_follower_is_in_a_quorum() {
        let with_mode = |mode| format!("Zookeeper version: 3.9.6\nZxid: 0x100000002\nMode: {mode}\nNode count: 5\n");
        assert_eq!(ServerState::from_answer(&with_mode("leader")), ServerState::Leading);
        assert_eq!(ServerState::from_answer(&with_mode("follower")), ServerState::Following);
        assert_eq!(ServerState::from_answer(&with_mode("read-only")), ServerState::OutsideQuorum);
        let electing = "This ZooKeeper instance is not currently serving requests\n";
        assert_eq!(ServerState::from_answer(electing), ServerState::OutsideQuorum);
        assert_eq!(ServerState::from_answer(""), ServerState::Silent);
    }
}
