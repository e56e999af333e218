//! What `queue` has found out about one lock, for its pods, its Services and its status to show.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use zklock_lock::zk::Snapshot;
use zklock_lock::{Handover, Mode, Problem, Reason};

use super::resource::Resource;
use crate::crd::{HandoverStatus, PlacementStatus};
use crate::identity::ROOT_SECRET;

/// A condition's reason and message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cause {
    pub reason: String,
    pub message: String,
}

impl Cause {
    pub fn new(reason: &str, message: impl Into<String>) -> Cause {
        Cause { reason: reason.into(), message: message.into() }
    }
}

impl From<Problem> for Cause {
    fn from(Problem { reason, message }: Problem) -> Cause {
        let message = match reason {
            Reason::AccessDenied => format!("{message}. If the operator's Secret {ROOT_SECRET} was lost, restore it"),
            _ => message.into(),
        };
        Cause { reason: reason.to_string(), message }
    }
}

/// The latest view of a lock, once there is one.
pub type Views = watch::Receiver<Option<View>>;

#[derive(Default)]
pub struct View {
    /// The resource that this was worked out for.
    pub resource: Option<Arc<Resource>>,
    /// Why the lock is not usable.
    pub not_ready: Option<Cause>,
    /// Why it is not all that its spec asks for, though it can be used.
    pub shortfall: Option<Cause>,
    /// The one in force, if the servers are known to grant it.
    pub session_timeout: Option<Duration>,
    /// `None` when ZooKeeper could not be read, or the lock may be held on another ensemble.
    pub snapshot: Option<Snapshot>,
    /// The stored definition's, which lags the resource's while an earlier lock drains.
    pub mode: Option<Mode>,
    pub suspended: bool,
    /// Whether this kind of lock lets a holder say that it is ready.
    pub holders_announce: bool,
    /// The contenders that the stored definition sends to the back.
    pub sent_back: Option<Handover>,
    pub handover: Option<HandoverStatus>,
    pub placement: Option<PlacementStatus>,
}

impl View {
    /// Why the condition `Ready` is false.
    pub fn why_not_ready(&self) -> Option<&Cause> {
        self.not_ready.as_ref().or(self.shortfall.as_ref())
    }

    /// Whether there is no such lock, in Kubernetes or in ZooKeeper.
    pub fn is_missing(&self) -> bool {
        self.resource.is_none() && self.mode.is_none() && self.snapshot.is_some()
    }

    /// How many holders are newer than all those of `earlier`. It is 0 if either view could not read the queue.
    pub fn grants_since(&self, earlier: &View) -> usize {
        let (Some(now), Some(before)) = (&self.snapshot, &earlier.snapshot) else { return 0 };
        let newest = before.holders.iter().map(|holder| holder.token).max();
        now.holders.iter().filter(|holder| newest.is_none_or(|newest| holder.token > newest)).count()
    }
}
