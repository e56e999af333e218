//! What a lock is: the JSON in its znode.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::path::ROOT;
use crate::{LockPath, Problem, Reason, Token, acl, duration};

/// The newest format that this release reads. A field that other releases may safely ignore needs no new format.
pub const FORMAT: u32 = 1;
/// The session timeout of a lock that names none.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// The most permits that a semaphore can have.
pub const MAX_PERMITS: u32 = 10_000;
const HOUR: Duration = Duration::from_secs(3600);

/// Who may hold together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    /// One contender.
    Exclusive,
    /// One writer, or any number of readers.
    ReadWrite,
    /// As many as there are permits.
    Semaphore,
}

/// The library whose layout a shared path has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Recipe {
    /// Curator's mutex, read-write lock or semaphore, by the lock's mode.
    Curator,
    /// Curator's `LeaderLatch`.
    CuratorLeaderLatch,
    /// Kazoo's `Lock`, `ReadLock` and `WriteLock`.
    Kazoo,
}

/// Where a lock is shared with programs outside zklock.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interop {
    /// The znode under which they contend.
    pub path: String,
    /// How they name their nodes.
    pub recipe: Recipe,
}

/// Set by the store, whatever its caller asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    /// The root is young, so promises from before a loss of data may still be running.
    Settling,
    /// Contenders may join.
    Open,
    /// Deleted. Contenders leave, and the znodes go once they have.
    Retired,
}

/// Sends the keyless contenders with tokens in this range to the back, draining those that hold.
/// New nodes have higher tokens, so a request that stays in the definition never acts twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handover {
    /// The lowest token that must go.
    pub first: Token,
    /// The highest.
    pub last: Token,
}

impl Handover {
    /// Whether the contender with this token must go.
    pub fn contains(self, token: Token) -> bool {
        (self.first..=self.last).contains(&token)
    }
}

/// A lock's rules. Contenders read it, and only a `Store` writes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Definition {
    /// The format that it is written in.
    pub v: u32,
    /// Whether it can be used yet, or still.
    pub phase: Phase,
    /// Who may hold together.
    pub mode: Mode,
    /// 1 unless the mode is `Semaphore`.
    pub permits: u32,
    /// About how long a dead holder keeps the others out.
    #[serde(rename = "sessionTimeoutMs", with = "duration::millis")]
    pub session_timeout: Duration,
    /// How much longer they wait after a holder vanished without releasing.
    #[serde(rename = "lockDelayMs", with = "duration::millis")]
    pub lock_delay: Duration,
    /// Holders drain, and nobody is granted the lock.
    pub suspend: bool,
    /// Set if the keyless queue is shared with other libraries.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub interop: Option<Interop>,
    /// The last request to move the lock.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handover: Option<Handover>,
    /// The install that wrote it. None for `zklock define`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
    /// The UID of the resource that it mirrors.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uid: Option<String>,
    /// What contenders put on their nodes. Set by the store.
    pub acl: Vec<acl::Entry>,
}

impl Default for Definition {
    fn default() -> Definition {
        Definition {
            v: FORMAT,
            phase: Phase::Open,
            mode: Mode::Exclusive,
            permits: 1,
            session_timeout: DEFAULT_TIMEOUT,
            lock_delay: Duration::ZERO,
            suspend: false,
            interop: None,
            handover: None,
            owner: None,
            uid: None,
            acl: acl::Policy::Open.contenders(),
        }
    }
}

impl Definition {
    /// Reads a znode's data. `lock` is only for the message of a failure.
    pub fn decode(lock: &LockPath, bytes: &[u8]) -> Result<Definition, Problem> {
        let invalid = |why: String| Reason::InvalidDefinition.because(format!("the definition of {lock} {why}"));
        if is_newer(bytes) {
            return Err(invalid("was written by a newer zklock: upgrade this one".into()));
        }
        let definition: Definition = serde_json::from_slice(bytes)
            .map_err(|error| invalid(format!("is unreadable ({error}): define it again")))?;
        definition.check().map_err(|problem| invalid(format!("is not valid: {}", problem.message)))?;
        Ok(definition)
    }

    /// The data of its znode.
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a definition is plain data")
    }

    /// Refuses values that are out of range or do not go together.
    pub fn check(&self) -> Result<(), Problem> {
        let recipe = self.interop.as_ref().map(|interop| interop.recipe);
        let fault = if !(1..=MAX_PERMITS).contains(&self.permits) {
            "permits must be from 1 to 10000"
        } else if self.mode != Mode::Semaphore && self.permits != 1 {
            "permits is for semaphores only: remove it, or choose that mode"
        } else if !(Duration::from_secs(1)..=HOUR).contains(&self.session_timeout) {
            "the session timeout must be from 1s to 1h"
        } else if self.lock_delay > HOUR {
            "the lock delay must be at most 1h"
        } else if recipe == Some(Recipe::CuratorLeaderLatch) && self.mode != Mode::Exclusive {
            "a LeaderLatch is exclusive: choose that mode, or the Curator recipe"
        } else if recipe == Some(Recipe::Kazoo) && self.mode == Mode::Semaphore {
            "Kazoo's semaphore has no first-come order and cannot be shared: use the Curator recipe"
        } else if self.interop.as_ref().is_some_and(|interop| !is_interop_path(&interop.path)) {
            "the interop path must be like /legacy/locks/job: absolute, at most 160 printable ASCII characters, \
             with no empty, '.' or '..' part, and outside /zklock and /zookeeper"
        } else {
            return Ok(());
        };
        Err(Reason::InvalidDefinition.because(fault))
    }

    /// Why nobody may be in the queue now, if so.
    pub fn closed(&self) -> Option<Problem> {
        Some(match self.phase {
            Phase::Retired => Reason::Retired.because("the lock was deleted: create it again to use it"),
            Phase::Settling => Reason::Settling
                .because("ZooKeeper's data is new, so the first grant waits one session timeout for older ones to end"),
            Phase::Open if self.suspend => {
                Reason::Suspended.because("the lock is suspended: resume it to have it granted")
            }
            Phase::Open => return None,
        })
    }

    /// Why a session to which the server gave `granted` cannot serve this lock, if so.
    pub fn refuses_timeout(&self, granted: Duration) -> Option<Problem> {
        let (asked, granted) = (duration::format(self.session_timeout), duration::format(granted));
        if asked == granted {
            return None;
        }
        Some(Reason::TimeoutNotGranted.because(format!(
            "the lock asks for a session timeout of {asked}, and ZooKeeper grants {granted}: use {granted}, \
             or change the servers' minSessionTimeout or maxSessionTimeout"
        )))
    }
}

/// What to say of a lock that has no definition.
pub fn not_found(lock: &LockPath) -> Problem {
    Reason::LockNotFound.because(format!(
        "there is no lock {:?} in namespace {:?}: apply a DistributedLock of that name, or run `zklock define`",
        lock.name(),
        lock.namespace()
    ))
}

/// Whether these bytes are in a format that only a later release may read or replace.
pub fn is_newer(bytes: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct Format {
        v: u32,
    }
    serde_json::from_slice(bytes).is_ok_and(|format: Format| format.v > FORMAT)
}

fn is_interop_path(path: &str) -> bool {
    let Some(rest) = path.strip_prefix('/') else { return false };
    let reserved = rest.split('/').next().is_some_and(|top| top == &ROOT[1..] || top == "zookeeper");
    let printable = path.chars().all(|c| c.is_ascii_graphic() || c == ' ');
    path.len() <= 160 && printable && !reserved && rest.split('/').all(|part| !matches!(part, "" | "." | ".."))
}
