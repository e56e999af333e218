//! What the operator keeps of a `DistributedLock`.

use std::time::Duration;

use kube::api::ObjectMeta;
use serde::Deserialize;
use serde_json::Value;
use zklock_lock::{LockPath, duration};

use super::metadata::slim_metadata;
use crate::crd::{DistributedLock, DistributedLockSpec, DistributedLockStatus};

/// Spec and status are read later, so that a malformed one fails alone and not the list that it came in.
#[derive(kube::Resource, Deserialize, Clone, Debug)]
#[resource(inherit = DistributedLock)]
pub struct WatchedLock {
    #[serde(deserialize_with = "slim_metadata")]
    pub metadata: ObjectMeta,
    #[serde(default)]
    spec: Value,
    #[serde(default)]
    status: Value,
}

#[derive(Debug, PartialEq)]
pub struct Resource {
    pub uid: String,
    pub generation: i64,
    pub spec: Result<DistributedLockSpec, String>,
}

/// The newest status known to be stored.
#[derive(Default)]
pub struct StoredStatus {
    pub version: u64,
    pub status: DistributedLockStatus,
}

impl StoredStatus {
    /// The last that the servers granted.
    pub fn session_timeout(&self) -> Option<Duration> {
        duration::parse(self.status.session_timeout.as_ref()?).ok()
    }
}

impl WatchedLock {
    /// `None` if the name is too long for a lock.
    pub fn path(&self) -> Option<LockPath> {
        LockPath::new(self.metadata.namespace.as_ref()?, self.metadata.name.as_ref()?).ok()
    }

    pub fn resource(&self) -> Resource {
        let empty = Value::Object(Default::default());
        Resource {
            uid: self.metadata.uid.clone().unwrap_or_default(),
            generation: self.metadata.generation.unwrap_or_default(),
            spec: Deserialize::deserialize(if self.spec.is_null() { &empty } else { &self.spec })
                .map_err(|error: serde_json::Error| error.to_string()),
        }
    }

    pub fn status(&self) -> DistributedLockStatus {
        Deserialize::deserialize(&self.status).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_malformed_lock_does_not_spoil_the_list_that_it_came_in() {
        let list = json!([
            {"metadata": {"name": "bad"}, "spec": {"mode": "Other"}, "status": {"holders": 3}},
            {"metadata": {"name": "good"}},
        ]);
        let [bad, good]: [WatchedLock; 2] = serde_json::from_value(list).unwrap();
        assert!(bad.resource().spec.unwrap_err().contains("Other"));
        assert_eq!(bad.status(), DistributedLockStatus::default());
        assert_eq!(good.resource().spec.unwrap().session_timeout, "10s");
    }
}
