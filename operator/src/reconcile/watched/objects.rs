//! What Kubernetes has under one lock's name.
//!
//! The index fills it in from the watches. The loops of `roles`, `services` and `status` add the answers to their own
//! writes, so that their next plan need not wait for a watch. Versions decide which of the two is newer.

use std::sync::Arc;

use tokio::sync::watch;
use zklock_lock::LockPath;

use super::pods::Pods;
use super::resource::{Resource, StoredStatus};
use super::service::Services;

pub struct LockObjects {
    pub lock: LockPath,
    /// The `DistributedLock`, if there is one.
    pub resource: watch::Sender<Option<Arc<Resource>>>,
    pub status: watch::Sender<StoredStatus>,
    /// The pods whose label names this lock.
    pub pods: watch::Sender<Pods>,
    /// The Services that are to select its holder.
    pub services: watch::Sender<Services>,
}

impl LockObjects {
    pub fn new(lock: LockPath) -> LockObjects {
        LockObjects {
            lock,
            resource: Default::default(),
            status: Default::default(),
            pods: Default::default(),
            services: Default::default(),
        }
    }

    /// A Service alone needs a task, but no ZooKeeper identity.
    pub fn needs_identity(&self) -> bool {
        self.resource.borrow().is_some() || !self.pods.borrow().is_empty()
    }

    pub fn is_unused(&self) -> bool {
        !self.needs_identity() && self.services.borrow().is_empty()
    }

    /// Ends when the last pod or Service of a lock without a resource has gone.
    pub async fn wait_until_unused(&self) {
        let (mut pods, mut services) = (self.pods.subscribe(), self.services.subscribe());
        while !self.is_unused() {
            tokio::select! { _ = pods.changed() => {}, _ = services.changed() => {} }
        }
    }

    pub fn remove_resource(&self) {
        self.status.send_replace(StoredStatus::default());
        self.resource.send_if_modified(|resource| resource.take().is_some());
    }
}
