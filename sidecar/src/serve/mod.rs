//! `zklock serve`: the sidecar.

mod api;
mod declared;
mod health;
mod holds;
mod install;
mod listen;
mod metrics;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use tokio::signal::unix::{SignalKind, signal};
use zklock_lock::node::Label;
use zklock_lock::zk::Locks;
use zklock_lock::{Access, LockPath, Reason};

use crate::zookeeper;
use declared::Declared;
use holds::Holds;
use metrics::Metrics;

/// How long to try to delete the nodes at exit, once all promises are over.
const EXIT_PATIENCE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    zookeeper: zookeeper::Flags,
    /// The Unix socket to listen on
    #[arg(long, env = "ZKLOCK_SOCKET", value_name = "PATH")]
    socket: PathBuf,
    /// What this contender is called in queues
    #[arg(long, value_name = "WHO")]
    name: String,
    /// The UID of the pod, by which the operator finds it
    #[arg(long)]
    uid: Option<String>,
    /// Contend for this lock for as long as the sidecar runs
    #[arg(long, value_name = "NAME")]
    lock: Option<String>,
    /// How to contend for --lock, if it is a read-write lock
    #[arg(long, default_value = "write", value_parser = ["read", "write"])]
    access: String,
    /// Do not contend: --lock only names the default lock for client commands
    #[arg(long, conflicts_with_all = ["attached", "health"])]
    on_demand: bool,
    /// Contend only while a `zklock run` is attached
    #[arg(long, requires = "lock")]
    attached: bool,
    /// Contend only while this http:// URL answers well
    #[arg(long, value_name = "URL", requires = "lock", value_parser = health::parse_url)]
    health: Option<hyper::Uri>,
    /// Also serve /healthz, /held and /metrics on this TCP address
    #[arg(long, value_name = "[IP]:PORT", value_parser = listen::parse_address)]
    listen: Option<SocketAddr>,
    /// Copy this program to PATH before listening
    #[arg(long, value_name = "PATH")]
    install: Option<PathBuf>,
    #[arg(long, default_value = "json", value_parser = ["json", "text"])]
    log_format: String,
}

/// What every request can reach.
struct Sidecar {
    name: String,
    namespace: String,
    default_lock: Option<String>,
    access: Access,
    locks: Locks,
    declared: Option<Arc<Declared>>,
    holds: Arc<Holds>,
    metrics: Arc<Metrics>,
}

impl Args {
    pub async fn serve(self) -> anyhow::Result<()> {
        let ensemble = self.zookeeper.ensemble()?;
        let namespace = self.zookeeper.namespace;
        let lock = self.lock.as_deref().map(|name| LockPath::new(&namespace, name)).transpose()?;
        ensure!((1..=253).contains(&self.name.chars().count()), "--name must be 1 to 253 characters long");
        start_logging(&self.log_format);
        let (mut term, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);

        if let Some(path) = &self.install {
            install::copy_self(path).with_context(|| format!("cannot copy this program to {}", path.display()))?;
        }
        let socket =
            listen::bind(&self.socket).with_context(|| format!("cannot listen on {}", self.socket.display()))?;
        let port = self.listen.map(|address| {
            listen::bind_tcp(address).with_context(|| format!("cannot listen on {address}: choose another port"))
        });
        let port = port.transpose()?;

        let metrics = Arc::new(Metrics::new());
        let locks = Locks::start(ensemble, Label::new(self.name.clone(), self.uid), {
            let metrics = metrics.clone();
            move |report| metrics.record(report)
        });
        let access = if self.access == "read" { Access::Read } else { Access::Write };
        let declared = lock.filter(|_| !self.on_demand).map(|lock| {
            metrics.declare(&lock);
            Declared::start(&locks, lock, access, self.attached, self.health)
        });
        let holds = Holds::new(locks.clone());
        let sidecar = Arc::new(Sidecar {
            name: self.name,
            namespace,
            default_lock: self.lock,
            access,
            locks,
            declared,
            holds,
            metrics,
        });

        tokio::spawn(listen::serve_socket(socket, api::socket_routes(sidecar.clone())));
        if let Some(port) = port {
            tokio::spawn(listen::serve_port(port, api::port_routes(sidecar.clone())));
        }
        tracing::info!(socket = ?self.socket, name = sidecar.name, lock = sidecar.default_lock, "listening");

        tokio::select! { _ = term.recv() => {}, _ = interrupt.recv() => {} }
        // A signal does not prove that the application has stopped, so its promises still stand.
        tracing::info!("releasing, then exiting");
        let why = Reason::ShuttingDown.because("the sidecar is shutting down");
        sidecar.holds.refuse_more(why.clone());
        sidecar.locks.shut_down(why, EXIT_PATIENCE).await;
        let _ = std::fs::remove_file(&self.socket);
        Ok(())
    }
}

fn start_logging(format: &str) {
    use tracing::Level;
    use tracing_subscriber::filter::Targets;
    use tracing_subscriber::prelude::*;

    let targets = std::env::var("ZKLOCK_LOG").ok().and_then(|text| text.parse().ok());
    let targets = targets.unwrap_or_else(|| Targets::new().with_target("zklock", Level::INFO));
    let layer =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let layer = if format == "json" { layer.json().flatten_event(true).boxed() } else { layer.boxed() };
    tracing_subscriber::registry().with(layer.with_filter(targets)).init();

    // Unwinding would close streams, and so hand back promises that applications still rely on.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!("{panic}");
        std::process::abort();
    }));
}

/// Names a stream or a hold, as the one to whom promises are made.
fn next_reader() -> u64 {
    static READERS: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
    READERS.fetch_add(1, std::sync::atomic::Ordering::Relaxed)
}
