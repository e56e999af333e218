//! `zklock-operator upkeep`, which runs beside each server of the bundled ensemble. It has no Kubernetes rights.
//!
//! ```text
//!  kubelet ─► probes ─► health ── srvr ──► this server         purge ─► the data folder
//!                         └── /serving ──► the other upkeeps   metrics ◄─ Prometheus
//! ```
//!
//! The server's liveness probe comes here, so nothing that goes wrong after the start may end this process.

mod health;
mod metrics;
mod purge;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use axum::http::uri::Authority;
use zklock_service::runtime::StopSignals;

use self::health::Health;
use self::purge::Folders;
use crate::http;

/// The flags of `zklock-operator upkeep`.
#[derive(clap::Args)]
pub struct Config {
    /// Where this server may answer `srvr` in plaintext. The first address that accepts a connection is asked.
    #[arg(long, value_name = "IP:PORT,...", value_delimiter = ',', default_value = "127.0.0.1:2181")]
    server: Vec<SocketAddr>,
    /// Where each server's upkeep serves its probes. This one may be among them.
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',')]
    peers: Vec<Authority>,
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
    let health = Arc::new(Health::new(config.server, config.peers));
    let folders = Folders::new(&config.data_dir, config.data_log_dir.as_deref());

    tokio::spawn(http::serve(http::listen(&config.listen).await?, None, health::router(health.clone())));
    let metrics = metrics::router(health, folders.clone());
    tokio::spawn(http::serve(http::listen(&config.metrics_listen).await?, None, metrics));
    if let Some(keep) = config.keep_snapshots {
        tokio::spawn(purge::run(folders, keep as usize));
    }
    stop.received().await;
    Ok(())
}
