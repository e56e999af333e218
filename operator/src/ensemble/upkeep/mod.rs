//! `zklock-operator upkeep`, which runs beside each server of the bundled ensemble. It has no Kubernetes rights.
//!
//! ```text
//!  kubelet ─► health ── srvr ──► this server ◄── starts ── gate ─► disk ─► folders ◄─ purge
//!               └────► peers, the other upkeeps ◄───────────┘      metrics ◄─ Prometheus
//!  DNS ─► names ─► this server's hosts file
//! ```
//!
//! The server's liveness probe comes here, so nothing that goes wrong after the start may end this process.

mod disk;
mod folders;
mod gate;
mod health;
mod metrics;
mod names;
mod peers;
mod purge;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use axum::http::uri::Authority;
use zklock_service::runtime::StopSignals;

use self::folders::Folders;
use self::gate::Gate;
use self::health::Health;
use self::peers::Peers;
use crate::http;

/// The flags of `zklock-operator upkeep`.
#[derive(clap::Args)]
pub struct Config {
    /// Where this server may answer `srvr` in plaintext. The first address that accepts a connection is asked.
    #[arg(long, value_name = "IP:PORT,...", value_delimiter = ',', default_value = "127.0.0.1:2181")]
    server: Vec<SocketAddr>,
    /// Where each of the three servers' upkeeps serves its probes, in the same order for all
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',')]
    peers: Vec<Authority>,
    /// Which of the peers this is
    #[arg(long, value_name = "HOST:PORT", requires = "pause_file")]
    this_peer: Option<Authority>,
    /// The server's -XX:PauseAtStartupFile, which is deleted when the server may start
    #[arg(long, requires = "this_peer")]
    pause_file: Option<PathBuf>,
    /// The server's jdk.net.hosts.file, in which to keep the peers' addresses
    #[arg(long)]
    hosts_file: Option<PathBuf>,
    /// The server's dataDir
    #[arg(long, default_value = "/data")]
    data_dir: PathBuf,
    /// The server's dataLogDir, if it has one
    #[arg(long)]
    data_log_dir: Option<PathBuf>,
    /// Keep this many snapshots and their logs, and delete older ones. Without it nothing is deleted.
    #[arg(long, value_parser = clap::value_parser!(u32).range(3..))]
    keep_snapshots: Option<u32>,
    /// Where to serve the probes
    #[arg(long, default_value = ":2180")]
    listen: String,
    /// Where to serve /metrics. It is apart from the probes, so that no crowd of callers can keep those waiting.
    #[arg(long, default_value = ":8080")]
    metrics_listen: String,
}

/// Runs until SIGTERM or SIGINT.
pub async fn run(config: Config) -> anyhow::Result<()> {
    let mut stop = StopSignals::capture()?;
    let folders = Folders::new(&config.data_dir, config.data_log_dir.as_deref());
    if let Some(hosts_file) = config.hosts_file {
        tokio::spawn(names::run(hosts_file, config.peers.iter().map(|peer| peer.host().into()).collect()));
    }
    let (peers, is_held) = (Peers::new(config.peers), Arc::default());
    if let Some((this_peer, pause_file)) = config.this_peer.zip(config.pause_file) {
        tokio::spawn(Gate::new(pause_file, &this_peer, peers.clone(), folders.clone())?.keep(Arc::clone(&is_held)));
    }

    let health = Arc::new(Health { server: config.server, peers, folders: folders.clone(), is_held });
    tokio::spawn(http::serve(http::listen(&config.listen).await?, None, health::router(health.clone())));
    tokio::spawn(http::serve(http::listen(&config.metrics_listen).await?, None, metrics::router(health)));
    if let Some(keep) = config.keep_snapshots {
        tokio::spawn(purge::run(folders, keep as usize));
    }
    stop.received().await;
    Ok(())
}
