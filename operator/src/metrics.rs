//! Prometheus metrics. Only the leader has series for locks, so a sum over replicas counts each once.

use std::sync::Arc;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use zklock_lock::LockPath;

type LockLabels = [(&'static str, String); 2];

#[derive(Default)]
pub struct Metrics {
    registry: Registry,
    holders: Family<LockLabels, Gauge>,
    waiters: Family<LockLabels, Gauge>,
    ready: Family<LockLabels, Gauge>,
    suspended: Family<LockLabels, Gauge>,
    handovers: Family<LockLabels, Counter>,
    pub admissions: Family<[(&'static str, &'static str); 1], Counter>,
    pub writes: Family<[(&'static str, &'static str); 2], Counter>,
    pub leader: Gauge,
    pub connected: Gauge,
}

impl Metrics {
    pub fn new() -> Metrics {
        let all = Metrics::default();
        let mut registry = Registry::with_prefix("zklock");
        registry.register("lock_holders", "Holders of the keyless lock", all.holders.clone());
        registry.register("lock_waiters", "Waiters for the keyless lock", all.waiters.clone());
        registry.register("lock_ready", "Whether the lock is usable", all.ready.clone());
        registry.register("lock_suspended", "Whether the lock is suspended", all.suspended.clone());
        registry.register("lock_handovers", "Grants that the operator has seen begin", all.handovers.clone());
        registry.register("operator_admissions", "Pods injected and refused", all.admissions.clone());
        registry.register("operator_writes", "Writes of pods, statuses and Events", all.writes.clone());
        registry.register("operator_leader", "Whether this replica reconciles", all.leader.clone());
        registry.register("operator_connected", "Whether this replica has a ZooKeeper session", all.connected.clone());
        Metrics { registry, ..all }
    }

    pub fn encode(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).expect("a String takes any text");
        text
    }
}

/// One lock's series, which end when this is dropped.
pub struct LockSeries {
    metrics: Arc<Metrics>,
    labels: LockLabels,
}

impl LockSeries {
    pub fn new(metrics: Arc<Metrics>, lock: &LockPath) -> LockSeries {
        LockSeries { metrics, labels: [("lock_namespace", lock.namespace().into()), ("lock", lock.name().into())] }
    }

    pub fn record(&self, holders: usize, waiters: usize, ready: bool, suspended: bool, handovers: usize) {
        let LockSeries { metrics, labels } = self;
        metrics.holders.get_or_create(labels).set(holders as i64);
        metrics.waiters.get_or_create(labels).set(waiters as i64);
        metrics.ready.get_or_create(labels).set(ready.into());
        metrics.suspended.get_or_create(labels).set(suspended.into());
        metrics.handovers.get_or_create(labels).inc_by(handovers as u64);
    }
}

impl Drop for LockSeries {
    fn drop(&mut self) {
        let LockSeries { metrics, labels } = self;
        for family in [&metrics.holders, &metrics.waiters, &metrics.ready, &metrics.suspended] {
            family.remove(labels);
        }
        metrics.handovers.remove(labels);
    }
}

/// A gauge that reads 1 until this is dropped.
pub struct Raised(Gauge);

impl Raised {
    pub fn new(gauge: &Gauge) -> Raised {
        gauge.inc();
        Raised(gauge.clone())
    }
}

impl Drop for Raised {
    fn drop(&mut self) {
        self.0.dec();
    }
}
