//! The server's state and its use of the disk, read anew for each scrape.

use std::io;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use axum::routing::get;
use prometheus_client::metrics::gauge::ConstGauge;
use zklock_service::metrics::{CONTENT_TYPE, encode, registry};

use super::health::{Health, ServerState};
use super::purge::{DataFile, Folders};

/// A gauge's name, help and value.
type Sample = (&'static str, &'static str, u64);

pub fn router(health: Arc<Health>, folders: Folders) -> Router {
    Router::new().route("/metrics", get(scrape)).with_state((health, folders))
}

async fn scrape(State((health, folders)): State<(Arc<Health>, Folders)>) -> impl IntoResponse {
    let state = health.server_state().await;
    let mut samples = vec![
        ("serving", "Whether the server is in a quorum", state.is_serving().into()),
        ("leader", "Whether the server leads", (state == ServerState::Leading).into()),
    ];
    let disk = tokio::task::spawn_blocking(move || measure_disk(&folders)).await;
    match disk.unwrap_or_else(|panic| Err(panic.into())) {
        Ok(disk) => samples.extend(disk),
        Err(error) => tracing::warn!(%error, "cannot measure the server's files"),
    }

    let mut registry = registry();
    for (name, help, value) in samples {
        registry.register(format!("zookeeper_{name}"), help, ConstGauge::new(value as i64));
    }
    ([(header::CONTENT_TYPE, CONTENT_TYPE)], encode(&registry))
}

fn measure_disk(folders: &Folders) -> io::Result<[Sample; 4]> {
    let total = |files: Vec<DataFile>| files.iter().map(|file| file.bytes).sum();
    let volume = rustix::fs::statvfs(folders.log_folder())?;
    Ok([
        ("log_bytes", "Disk space that the transaction logs take", total(folders.logs()?)),
        ("snapshot_bytes", "Disk space that the snapshots take", total(folders.snapshots()?)),
        ("volume_bytes", "The size of the file system that has the logs", volume.f_blocks * volume.f_frsize),
        ("volume_free_bytes", "What is left of it", volume.f_bavail * volume.f_frsize),
    ])
}
