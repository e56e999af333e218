//! `zklock serve`: the sidecar.

mod api;
mod budget;
mod capacity;
mod declared;
mod health;
mod holder;
mod holds;
mod install;
mod listen;
mod metrics;
mod promisee;
mod seats;
mod sidecar;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use zklock_contract::serve::Serve;
use zklock_lock::engine::ClaimSpec;
use zklock_lock::node::NodeData;
use zklock_lock::zk::Locks;
use zklock_lock::{Access, LockPath, Reason};
use zklock_service::log::{self, Log, OnPanic};
use zklock_service::runtime::StopSignals;

use crate::zookeeper;
use budget::Budget;
use capacity::Capacity;
use declared::{Contention, Declared};
use health::Health;
pub use health::parse_url as parse_health_url;
use holds::Holds;
use metrics::Metrics;
use seats::Seats;
use sidecar::Sidecar;

/// How long to try to delete the nodes at exit, once all promises are over.
const EXIT_PATIENCE: Duration = Duration::from_secs(3);
const LOST_LABEL: &str = "this pod has lost its label zklock.dev/lock, so it takes no lock: to contend, make a pod that \
                          has the label, as `kubectl debug --copy-to` does with --keep-labels --keep-annotations";

pub async fn serve(args: Serve) -> anyhow::Result<()> {
    let ensemble = zookeeper::ensemble(&args.zookeeper)?;
    let namespace = args.zookeeper.namespace;
    let lock = args.lock.as_deref().map(|name| LockPath::new(&namespace, name)).transpose()?;
    ensure!((1..=253).contains(&args.name.chars().count()), "--name must be 1 to 253 characters long");
    let health = Health::new(&args.health)?;
    start_log(args.log_format)?;
    let mut stop = StopSignals::capture()?;

    if let Some(path) = &args.install {
        install::copy_self(path).with_context(|| format!("cannot copy this program to {}", path.display()))?;
    }
    let socket =
        listen::bind_socket(&args.socket).with_context(|| format!("cannot listen on {}", args.socket.display()))?;
    let port = match args.listen {
        Some(address) => Some(listen::bind_port(address).await?),
        None => None,
    };

    let metrics = Arc::new(Metrics::new());
    let who = NodeData {
        address: args.address.map(|address| address.to_string()),
        awaits_ready: args.await_ready && args.address.is_some(),
        ..NodeData::new(args.name.clone(), args.uid)
    };
    let locks = Locks::start(ensemble, who, {
        let metrics = metrics.clone();
        move |report| metrics.record(report)
    });
    let access = if args.access == "read" { Access::Read } else { Access::Write };
    let lost_label = args.pod_label.is_some() && args.pod_label != args.lock;
    let declared = lock.filter(|_| !args.on_demand && !lost_label).map(|lock| {
        metrics.declare(&lock);
        let contention = match (args.attached, args.always) {
            (true, _) => Contention::WhileAttached,
            (_, true) => Contention::Always,
            _ => Contention::UntilFirstLead,
        };
        let seats = Seats::new(args.containers);
        // `--attached` is for a wrapped command, which is sure to have stopped when its promise ends.
        let allows_takeover = args.takeover.unwrap_or(args.attached);
        let spec = ClaimSpec { access, rejoin: true, allows_takeover, ..ClaimSpec::new(lock) };
        let declared = Declared::start(&locks, spec, contention, seats, args.await_ready, health);
        let (follower, locks) = (declared.clone(), locks.clone());
        tokio::spawn(async move { follower.holder.follow(locks, &follower.lock, args.address).await });
        declared
    });
    let budget = Budget::new(args.memory_limit);
    let holds = Holds::new(locks.clone(), Capacity::new(args.cpu_limit), budget.clone(), args.takeover == Some(true));
    if lost_label {
        tracing::warn!("{LOST_LABEL}");
        holds.refuse_more(Reason::NotDeclared.because(LOST_LABEL));
    }
    let sidecar = Arc::new(Sidecar {
        name: args.name,
        namespace,
        default_lock: args.lock,
        access,
        locks,
        declared,
        holds,
        budget: budget.clone(),
        metrics,
    });

    tokio::spawn(listen::serve_socket(socket, api::socket_routes(sidecar.clone()), budget.clone()));
    if let Some(port) = port {
        tokio::spawn(listen::serve_port(port, api::port_routes(sidecar.clone()), budget));
    }
    tracing::info!(socket = ?args.socket, name = sidecar.name, lock = sidecar.default_lock, "listening");

    stop.received().await;
    // A signal does not prove that the application has stopped, so its promises still stand.
    tracing::info!("releasing, then exiting");
    let why = Reason::ShuttingDown.because("the sidecar is shutting down");
    sidecar.holds.refuse_more(why.clone());
    sidecar.locks.shut_down(why, EXIT_PATIENCE).await;
    let _ = std::fs::remove_file(&args.socket);
    Ok(())
}

fn start_log(format: log::Format) -> std::io::Result<()> {
    let chosen = std::env::var("ZKLOCK_LOG").ok().and_then(|text| text.parse().ok());
    let filter = chosen.unwrap_or_else(|| log::Targets::new().with_target("zklock", tracing::Level::INFO));
    // Unwinding would close streams, and so hand back promises that applications still rely on.
    Log { format, filter, show_targets: false, on_panic: OnPanic::Abort }.start()
}
