//! Finds a pod that asks for a wrapper and was made without one, so that its command runs with no lock.

use kube::ResourceExt;

use super::fields::WatchedPod;
use crate::names::{RUN, SIDECAR};

/// How far such a pod is from being gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Unguarded {
    /// Its command runs, or is about to.
    Live,
    /// It has its deadline, but no kubelet to enforce that before the command starts.
    Unscheduled,
    /// Its deadline has ended it, and its ReplicaSet would leave it lying.
    Ended,
}

impl WatchedPod {
    /// `None` also while Kubernetes has the next step to take.
    pub(super) fn unguarded(&self) -> Option<Unguarded> {
        let has_sidecar = self.spec.init_containers.iter().any(|container| container.name == SIDECAR);
        if has_sidecar || !self.annotations().contains_key(RUN) || self.metadata.deletion_timestamp.is_some() {
            return None;
        }
        let is_replica = self.owner_references().iter().any(|owner| owner.kind == "ReplicaSet");
        match (self.spec.active_deadline_seconds == Some(1), self.is_finished()) {
            (false, false) => Some(Unguarded::Live),
            (true, false) if self.spec.node_name.is_empty() => Some(Unguarded::Unscheduled),
            (true, true) if is_replica => Some(Unguarded::Ended),
            _ => None,
        }
    }
}
