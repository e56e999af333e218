//! The running sidecar's parts.

use std::sync::Arc;

use zklock_lock::zk::Locks;
use zklock_lock::{Access, LockPath, Problem};

use super::budget::Budget;
use super::declared::Declared;
use super::holds::Holds;
use super::metrics::Metrics;

/// What every request can reach.
pub struct Sidecar {
    pub name: String,
    pub namespace: String,
    pub default_lock: Option<String>,
    pub access: Access,
    pub locks: Locks,
    pub declared: Option<Arc<Declared>>,
    pub holds: Arc<Holds>,
    pub budget: Arc<Budget>,
    pub metrics: Arc<Metrics>,
}

impl Sidecar {
    pub fn lock(&self, name: &str) -> Result<LockPath, Problem> {
        LockPath::new(&self.namespace, name)
    }
}
