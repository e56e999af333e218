//! One lock of one hold. The parts of one owner on one lock share a znode, which is all there is to reentrancy.
//!
//! A part that enters during a grace is promised under the number of a part that has the grace. The engine sees one
//! promisee, so the grace ends when it would have, and the promises are handed back when the last of those parts goes.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use zklock_lock::engine::{ClaimSpec, Promisee, State, View};
use zklock_lock::zk::{Claim, Locks};
use zklock_lock::{Access, LockPath, Problem, Reason, Time, Token};

use super::HoldSpec;
use crate::serve::budget::Charge;
use crate::serve::capacity::Capacity;

const DELETE_PATIENCE: Duration = Duration::from_secs(2);

/// One lock that a hold asks for. Ordered as locks are taken.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LockSpec {
    pub lock: LockPath,
    pub key: Option<String>,
    pub access: Access,
}

impl LockSpec {
    pub fn claim_spec(&self) -> ClaimSpec {
        ClaimSpec { key: self.key.clone(), access: self.access, ..ClaimSpec::new(self.lock.clone()) }
    }
}

/// An owner, a lock and a key within it.
type OwnerKey = (String, LockPath, Option<String>);

pub struct SharedClaims {
    locks: Locks,
    capacity: Capacity,
    allow_takeover: bool,
    znodes: Arc<Semaphore>,
    by_owner: Mutex<HashMap<OwnerKey, Weak<SharedClaim>>>,
}

struct SharedClaim {
    claim: Claim,
    writers: AtomicUsize,
    /// By promisee, those that asked for a grace.
    graces: Mutex<BTreeMap<u64, Grace>>,
    /// Where it is listed for reentry, if it has an owner.
    listed: Option<(Arc<SharedClaims>, OwnerKey)>,
    _znode: OwnedSemaphorePermit,
    charge: Charge,
}

struct Grace {
    length: Duration,
    /// How many parts are promised under it.
    parts: usize,
}

impl SharedClaim {
    fn graces(&self) -> MutexGuard<'_, BTreeMap<u64, Grace>> {
        self.graces.lock().expect("not poisoned")
    }

    /// Whether a new part may share it, and how.
    fn entrance(&self) -> Option<Entrance> {
        let view = self.claim.view()?;
        if matches!(view.state, State::Waiting | State::Held) {
            return Some(Entrance::Open);
        }
        let is_running = |promisee| matches!(self.claim.promise(promisee, Duration::ZERO), Some((_, Some(_))));
        let graces = self.graces();
        let running = graces.iter().filter(|(promisee, _)| is_running(Promisee::Reader(**promisee)));
        let (&promisee, _) = running.max_by_key(|(_, grace)| grace.length)?;
        Some(Entrance::InGrace { promisee, token: view.token? })
    }
}

enum Entrance {
    Open,
    InGrace { promisee: u64, token: Token },
}

impl Drop for SharedClaim {
    fn drop(&mut self) {
        // The engine keeps the claim and its data until ZooKeeper has deleted the znode.
        let (changes, charge) = (self.claim.changes(), self.charge.split(usize::MAX));
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                deleted(changes).await;
                drop(charge);
            });
        }
        if let Some((shares, owner_key)) = &self.listed {
            let mut by_owner = shares.by_owner.lock().expect("not poisoned");
            if by_owner.get(owner_key).is_some_and(|share| share.strong_count() == 0) {
                by_owner.remove(owner_key);
            }
        }
    }
}

impl SharedClaims {
    pub fn new(locks: Locks, capacity: Capacity, allow_takeover: bool) -> Arc<SharedClaims> {
        let znodes = Arc::new(Semaphore::new(capacity.locks(allow_takeover)));
        Arc::new(SharedClaims { locks, capacity, allow_takeover, znodes, by_owner: Mutex::default() })
    }

    /// The znode that the owner has or waits with. It fails for an upgrade.
    fn find(&self, owner_key: &OwnerKey, item: &LockSpec) -> Result<Option<(Arc<SharedClaim>, Entrance)>, Problem> {
        let share = self.by_owner.lock().expect("not poisoned").get(owner_key).and_then(Weak::upgrade);
        match share.and_then(|share| share.entrance().map(|entrance| (share, entrance))) {
            Some((share, _)) if item.access == Access::Write && share.writers.load(Relaxed) == 0 => {
                Err(Reason::UpgradeRefused.because(format!(
                    "this owner reads {}, and an upgrade to write would deadlock with another reader that does the \
                     same: release it first, or take the write lock from the start and downgrade",
                    item.lock.name()
                )))
            }
            share => Ok(share),
        }
    }

    pub fn check_upgrade(&self, owner: &str, item: &LockSpec) -> Result<(), Problem> {
        self.find(&(owner.into(), item.lock.clone(), item.key.clone()), item).map(drop)
    }

    pub fn join(
        self: &Arc<Self>,
        hold: &HoldSpec,
        item: &LockSpec,
        promisee: u64,
        charge: &mut Charge,
    ) -> Result<Part, Problem> {
        let owner_key = hold.owner.clone().map(|owner| (owner, item.lock.clone(), item.key.clone()));
        let existing = match &owner_key {
            Some(owner_key) => self.find(owner_key, item)?,
            None => None,
        };
        let (share, entrance) = match existing {
            Some(existing) => existing,
            None => {
                let spec =
                    ClaimSpec { data: hold.data.clone(), allows_takeover: self.allow_takeover, ..item.claim_spec() };
                (self.open(owner_key, spec, charge.split(hold.claim_cost(item)))?, Entrance::Open)
            }
        };
        if item.access == Access::Write {
            share.writers.fetch_add(1, Relaxed);
        }
        let item = item.clone();
        Ok(match entrance {
            Entrance::Open => Part { item, token: Token(0), entered_in_grace: false, promisee, share },
            Entrance::InGrace { promisee, token } => {
                share.graces().entry(promisee).and_modify(|grace| grace.parts += 1);
                Part { item, token, entered_in_grace: true, promisee, share }
            }
        })
    }

    /// Joins the lock's queue with a new claim.
    fn open(
        self: &Arc<Self>,
        owner_key: Option<OwnerKey>,
        spec: ClaimSpec,
        charge: Charge,
    ) -> Result<Arc<SharedClaim>, Problem> {
        let znode = self.znodes.clone().try_acquire_owned().map_err(|_| {
            let (limit, cure) = (self.capacity.locks(self.allow_takeover), self.capacity.cure());
            Reason::LimitExceeded.because(format!("this sidecar's holds cover its limit of {limit} locks: {cure}"))
        })?;
        let claim = self.locks.claim(spec, None);
        let listed = owner_key.clone().map(|owner_key| (self.clone(), owner_key));
        let share = Arc::new(SharedClaim {
            claim,
            writers: AtomicUsize::new(0),
            graces: Mutex::default(),
            listed,
            _znode: znode,
            charge,
        });
        if let Some(owner_key) = owner_key {
            self.by_owner.lock().expect("not poisoned").insert(owner_key, Arc::downgrade(&share));
        }
        Ok(share)
    }
}

/// Dropping it hands back its promise. Dropping a claim's last part drops the `Claim`, which deletes the znode.
pub struct Part {
    pub item: LockSpec,
    /// Set at the grant.
    pub token: Token,
    pub entered_in_grace: bool,
    promisee: u64,
    share: Arc<SharedClaim>,
}

impl Part {
    pub fn claim(&self) -> &Claim {
        &self.share.claim
    }

    /// The end of a new promise of this grant, no later than `limit`.
    pub fn promise(&self, limit: Time) -> Option<Time> {
        match self.claim().promise(Promisee::Reader(self.promisee), limit - Time::now()) {
            Some((view, Some(until))) if view.token == Some(self.token) => Some(until.min(limit)),
            _ => None,
        }
    }

    /// A part that entered in a grace has what is left of that one instead.
    pub fn allow_grace(&self, length: Duration) {
        if !self.entered_in_grace {
            self.share.graces().insert(self.promisee, Grace { length, parts: 1 });
            self.claim().allow_grace(self.promisee, length);
        }
    }

    /// Whether a hold can still be granted on it.
    pub fn stands(&self) -> bool {
        if self.entered_in_grace { self.promise(Time::now()).is_some() } else { self.loss().is_none() }
    }

    /// Returns once no hold can be granted on it.
    pub async fn fallen(&self) {
        let stands =
            |view: &View| view.token == Some(self.token) && (self.entered_in_grace || view.state == State::Held);
        self.claim().until(|view| !stands(view)).await;
    }

    /// Why the grant is over, if it is.
    pub fn loss(&self) -> Option<Problem> {
        match self.claim().view() {
            Some(view) if view.state == State::Held && view.token == Some(self.token) => None,
            view => Some(
                view.and_then(|view| view.why).unwrap_or(Reason::ShuttingDown.because("the sidecar is shutting down")),
            ),
        }
    }

    /// The znode becomes a reader's once none of its owner's parts writes. Returns whether that is now.
    pub fn stop_writing(&mut self) -> bool {
        let wrote = std::mem::replace(&mut self.item.access, Access::Read) == Access::Write;
        let last = wrote && self.share.writers.fetch_sub(1, Relaxed) == 1;
        if last {
            self.claim().downgrade();
        }
        last
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        if Arc::strong_count(&self.share) > 1 {
            self.stop_writing();
        }
        let mut graces = self.share.graces();
        match graces.get_mut(&self.promisee) {
            Some(grace) if grace.parts > 1 => grace.parts -= 1,
            _ => {
                graces.remove(&self.promisee);
                self.claim().hand_back(self.promisee);
            }
        }
    }
}

/// Drops the parts, and returns when the znodes that this frees are deleted, or it is plain that ZooKeeper is slow.
pub async fn release_and_wait(parts: Vec<Part>) {
    let unshared = parts.iter().filter(|part| Arc::strong_count(&part.share) == 1);
    let channels: Vec<_> = unshared.map(|part| part.claim().changes()).collect();
    drop(parts);
    let all_deleted = async {
        for changes in channels {
            deleted(changes).await;
        }
    };
    let _ = tokio::time::timeout(DELETE_PATIENCE, all_deleted).await;
}

/// A dropped claim's channel closes when its znode is gone.
async fn deleted(mut changes: watch::Receiver<()>) {
    while changes.changed().await.is_ok() {}
}
