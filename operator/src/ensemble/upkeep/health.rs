//! The server's probes, and the answers to the other upkeeps.
//!
//! | The server | `/startupz` | `/readyz` | `/livez` |
//! |---|---|---|---|
//! | serves, in a quorum | passes | passes | passes |
//! | is outside a quorum that another server is in | passes | fails | fails |
//! | is outside a quorum, and so is every server that it can ask | passes | fails | passes |
//! | is outside a quorum, and runs on an empty disk | passes | fails | fails |
//! | is held at the gate | passes | fails | passes |
//! | does not answer | fails | fails | fails |
//!
//! A restart does not bring back a lost quorum, and would only delay its return. But only at the gate can an empty
//! server be given a vote.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::disk::Disk;
use super::folders::Folders;
use super::peers::{PATIENCE, Peers};

const MAX_ANSWER: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerState {
    Leading,
    Following,
    OutsideQuorum,
    /// At the gate, with an empty disk.
    Held,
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
    pub server: Vec<SocketAddr>,
    pub peers: Peers,
    pub folders: Folders,
    pub is_held: Arc<AtomicBool>,
}

impl Health {
    pub async fn server_state(&self) -> ServerState {
        if self.is_held.load(Ordering::Relaxed) {
            return ServerState::Held;
        }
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

    /// A stalled disk is no reason to fail a probe.
    async fn is_disk_empty(&self) -> bool {
        matches!(timeout(PATIENCE / 4, self.folders.off_thread(Disk::read)).await, Ok(Ok(Disk::Empty)))
    }
}

pub fn router(health: Arc<Health>) -> Router {
    Router::new()
        .route("/startupz", get(started))
        .route("/serving", get(serving))
        .route("/readyz", get(serving))
        .route("/livez", get(alive))
        .route("/disk", get(disk))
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
        ServerState::Held => fail("the server has an empty disk, and waits for the others"),
        ServerState::Silent => fail(SILENT),
    }
}

async fn alive(State(health): State<Arc<Health>>) -> ProbeResult {
    let why = match health.server_state().await {
        ServerState::Silent => SILENT,
        ServerState::OutsideQuorum if health.peers.is_any_serving().await => {
            "the others have a quorum without the server"
        }
        ServerState::OutsideQuorum if health.is_disk_empty().await => "the server has no data, and no quorum to copy",
        _ => return Ok(()),
    };
    // The kubelet's Event gives only the status code.
    tracing::warn!("{why}, and it will be restarted if that lasts");
    fail(why)
}

async fn disk(State(health): State<Arc<Health>>) -> Result<&'static str, (StatusCode, String)> {
    let disk = health.folders.off_thread(Disk::read).await;
    disk.map(Disk::word).map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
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
