//! What Prometheus is shown. Keys and owners are never labels.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use zklock_lock::engine::{Engine, Report, State};
use zklock_lock::{LockPath, Reason, Time};

use super::budget::Budget;

type Labels = Vec<(&'static str, String)>;

pub struct Metrics {
    registry: Registry,
    declared: OnceLock<LockPath>,
    held: Family<Labels, Gauge>,
    waiting: Family<Labels, Gauge>,
    grants: Family<Labels, Counter>,
    losses: Family<Labels, Counter>,
    takeovers: Family<Labels, Counter>,
    wait: Family<Labels, Histogram>,
    margin: Gauge<f64, AtomicU64>,
    session_losses: Counter,
    connected: Gauge,
    holds: Gauge,
    budget: Gauge,
    budget_used: Gauge,
}

fn labels(lock: &LockPath) -> Labels {
    vec![("lock", lock.name().into())]
}

fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

impl Metrics {
    pub fn new() -> Metrics {
        let mut registry = zklock_service::metrics::registry();
        zklock_service::log::register_dropped_lines(&mut registry, "log_lines_dropped");
        let r = &mut registry;
        let buckets: fn() -> Histogram = || Histogram::new(exponential_buckets(0.001, 4.0, 11));
        Metrics {
            declared: OnceLock::new(),
            held: add(r, "held", "Grants that this sidecar has", Family::default()),
            waiting: add(r, "waiting", "Contenders of this sidecar that wait", Family::default()),
            grants: add(r, "grants", "Grants received", Family::default()),
            losses: add(r, "losses", "Grants that ended other than by a release or an exit", Family::default()),
            takeovers: add(r, "takeovers", "Silent holders whose znodes this sidecar deleted", Family::default()),
            wait: add(
                r,
                "wait_seconds",
                "Time from joining a queue to the grant",
                Family::new_with_constructor(buckets),
            ),
            margin: add(
                r,
                "lease_margin_seconds",
                "What is left of the shortest lease, or 0 while nothing is held",
                Gauge::default(),
            ),
            session_losses: add(r, "session_losses", "ZooKeeper sessions that expired", Counter::default()),
            connected: add(r, "connected", "1 while a ZooKeeper session is connected", Gauge::default()),
            holds: add(r, "holds", "Holds that are granted or waiting", Gauge::default()),
            budget: add(r, "budget_bytes", "The memory that requests may take", Gauge::default()),
            budget_used: add(r, "budget_used_bytes", "What requests are charged now", Gauge::default()),
            registry,
        }
    }

    /// Shows this lock from the start, so that its first grant counts as an increase.
    pub fn declare(&self, lock: &LockPath) {
        let _ = self.declared.set(lock.clone());
        drop(self.grants.get_or_create(&labels(lock)));
        drop(self.takeovers.get_or_create(&labels(lock)));
        drop(self.wait.get_or_create(&labels(lock)));
    }

    pub fn record(&self, report: Report) {
        match report {
            Report::Granted { lock, waited, .. } => {
                self.grants.get_or_create(&labels(&lock)).inc();
                self.wait.get_or_create(&labels(&lock)).observe(waited.as_secs_f64());
            }
            Report::Ended { reason: Reason::Released | Reason::ShuttingDown | Reason::NotAttached, .. } => {}
            Report::Ended { lock, token, reason } => {
                tracing::warn!(lock = lock.name(), %token, %reason, "the grant has ended");
                self.losses.get_or_create(&[labels(&lock), vec![("reason", reason.to_string())]].concat()).inc();
            }
            Report::TookOver { lock, node } => {
                tracing::warn!(lock = lock.name(), node, "took over from a holder that had stopped renewing");
                self.takeovers.get_or_create(&labels(&lock)).inc();
            }
            Report::SessionLost => drop(self.session_losses.inc()),
        }
    }

    pub fn render(&self, engine: &Engine, holds: usize, budget: &Budget) -> String {
        [&self.held, &self.waiting].into_iter().for_each(Family::clear);
        // A name that a client made up is no label until its lock is known to exist.
        let real = |reason| matches!(reason, None | Some(Reason::Queued | Reason::LockDelay | Reason::Suspended));
        for (lock, view) in
            engine.views().filter(|(lock, view)| real(view.reason()) || self.declared.get() == Some(lock))
        {
            self.held.get_or_create(&labels(lock)).inc_by((view.state == State::Held).into());
            self.waiting.get_or_create(&labels(lock)).inc_by((view.state == State::Waiting).into());
        }
        let leases = engine.views().filter(|(_, view)| view.state == State::Held).map(|(_, view)| view.lease_until);
        self.margin.set((leases.min().unwrap_or_default() - Time::now()).as_secs_f64());
        self.connected.set(engine.any_session().is_ok().into());
        self.holds.set(holds as i64);
        self.budget.set(budget.size() as i64);
        self.budget_used.set(budget.used() as i64);
        zklock_service::metrics::encode(&self.registry)
    }
}
