//! A `zklock run` inside another's command, which must not wait for a lock that the outer one holds.
//!
//! The guard lists the run's locks in its command's environment. A variable can be copied anywhere, so an entry counts
//! only below that guard: there the inner command is part of the tree that is dead before the lock passes on.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::process::{self, Identity};

pub const VARIABLE: &str = "ZKLOCK_HELD";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct LockName {
    pub name: String,
    pub key: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct HeldLock {
    pub lock: LockName,
    pub token: String,
    pub writes: bool,
}

#[derive(Serialize, Deserialize)]
struct OuterRun {
    guard: Identity,
    /// Another sidecar's locks may have the same names.
    socket: String,
    locks: Vec<HeldLock>,
}

/// The runs whose trees this process is in.
pub struct OuterRuns {
    runs: Vec<OuterRun>,
    socket: PathBuf,
}

impl OuterRuns {
    pub fn from_env(socket: &Path) -> Self {
        let listed = std::env::var(VARIABLE).ok().and_then(|json| serde_json::from_str(&json).ok());
        let mut runs: Vec<OuterRun> = listed.unwrap_or_default();
        runs.retain(|run| process::ancestors().any(|ancestor| ancestor == run.guard));
        Self { runs, socket: socket.to_owned() }
    }

    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn find(&self, lock: &LockName) -> Option<&HeldLock> {
        let same_sidecar = self.runs.iter().filter(|run| run.socket == self.sidecar());
        same_sidecar.flat_map(|run| &run.locks).find(|held| held.lock == *lock)
    }

    /// The variable's value for a command below this process, which is the guard of these further locks.
    pub fn listed_with(&self, locks: &[HeldLock]) -> String {
        let own = Identity::own().map(|guard| OuterRun { guard, socket: self.sidecar(), locks: locks.to_vec() });
        serde_json::to_string(&self.runs.iter().chain(&own).collect::<Vec<_>>()).expect("plain data")
    }

    fn sidecar(&self) -> String {
        self.socket.canonicalize().as_deref().unwrap_or(&self.socket).to_string_lossy().into_owned()
    }
}
