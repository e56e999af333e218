//! What the keeper has found out about one lock, for the mirrors to show.

use std::sync::Arc;

use zklock_lock::zk::Survey;
use zklock_lock::{Mode, Problem, Reason};

use super::resource::Resource;
use crate::crd::HandoverStatus;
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

#[derive(Default)]
pub struct View {
    /// The resource that this was worked out for.
    pub resource: Option<Arc<Resource>>,
    /// Why the lock is not usable.
    pub unready: Option<Cause>,
    /// `None` when ZooKeeper could not be read.
    pub survey: Option<Survey>,
    /// The stored definition's, which lags the resource's while an earlier lock drains.
    pub mode: Option<Mode>,
    pub suspended: bool,
    pub handover: Option<HandoverStatus>,
}

impl View {
    /// Whether there is no such lock, in Kubernetes or in ZooKeeper.
    pub fn is_missing(&self) -> bool {
        self.resource.is_none() && self.mode.is_none() && self.survey.is_some()
    }
}
