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

use super::folders::{DataFile, Folders};
use super::health::{Health, ServerState};

/// A gauge's name, help and value.
type Sample = (&'static str, &'static str, u64);

pub fn router(health: Arc<Health>) -> Router {
    Router::new().route("/metrics", get(scrape)).with_state(health)
}

async fn scrape(State(health): State<Arc<Health>>) -> impl IntoResponse {
    let state = health.server_state().await;
    let mut samples = vec![
        ("serving", "Whether the server is in a quorum", state.is_serving().into()),
        ("leader", "Whether the server leads", (state == ServerState::Leading).into()),
    ];
    match health.folders.off_thread(measure_disk).await {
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
