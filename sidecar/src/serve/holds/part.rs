//! One lock of one hold. The parts of one owner on one lock share a node, which is all there is to reentrancy.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};

use serde_json::value::RawValue;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use zklock_lock::engine::{State, Want};
use zklock_lock::zk::{Claim, Locks};
use zklock_lock::{Access, LockPath, Problem, Reason, Token};

/// Closing a session lists all its nodes in one transaction, which must stay under ZooKeeper's 1 MiB.
const MAX_NODES: usize = 3000;

/// Ordered as locks are taken.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Item {
    pub lock: LockPath,
    pub key: Option<String>,
    pub access: Access,
}

impl Item {
    pub fn want(&self, data: Option<Box<RawValue>>) -> Want {
        Want { lock: self.lock.clone(), key: self.key.clone(), access: self.access, data, rejoin: false }
    }
}

type Owned = (String, LockPath, Option<String>);

pub struct Shares {
    locks: Locks,
    nodes: Arc<Semaphore>,
    by_owner: Mutex<HashMap<Owned, Weak<Share>>>,
}

struct Share {
    claim: Claim,
    writers: AtomicUsize,
    owned: Option<(Arc<Shares>, Owned)>,
    _node: OwnedSemaphorePermit,
}

impl Drop for Share {
    fn drop(&mut self) {
        if let Some((shares, owned)) = &self.owned {
            let mut by_owner = shares.by_owner.lock().expect("not poisoned");
            if by_owner.get(owned).is_some_and(|share| share.strong_count() == 0) {
                by_owner.remove(owned);
            }
        }
    }
}

impl Shares {
    pub fn new(locks: Locks) -> Arc<Shares> {
        Arc::new(Shares { locks, nodes: Arc::new(Semaphore::new(MAX_NODES)), by_owner: Mutex::default() })
    }

    /// The node that the owner has or waits with. It fails for an upgrade.
    fn find(&self, owned: &Owned, item: &Item) -> Result<Option<Arc<Share>>, Problem> {
        let share = self.by_owner.lock().expect("not poisoned").get(owned).and_then(Weak::upgrade);
        let live = |share: &Arc<Share>| {
            share.claim.view().is_some_and(|view| matches!(view.state, State::Waiting | State::Held))
        };
        match share.filter(live) {
            Some(share) if item.access == Access::Write && share.writers.load(Relaxed) == 0 => {
                Err(Reason::UpgradeRefused.because(format!(
                    "this owner reads {}, and an upgrade to write would deadlock with another reader that does the \
                     same: release it first, or take the write lock from the start and downgrade",
                    item.lock.name()
                )))
            }
            share => Ok(share),
        }
    }

    pub fn check_upgrade(&self, owner: &str, item: &Item) -> Result<(), Problem> {
        self.find(&(owner.into(), item.lock.clone(), item.key.clone()), item).map(drop)
    }

    pub fn join(
        self: &Arc<Self>,
        owner: Option<&str>,
        item: &Item,
        data: &Option<Box<RawValue>>,
        reader: u64,
    ) -> Result<Part, Problem> {
        let owned = owner.map(|owner| (owner.to_owned(), item.lock.clone(), item.key.clone()));
        let share = match owned.as_ref().map(|owned| self.find(owned, item)).transpose()?.flatten() {
            Some(share) => share,
            None => {
                let node = self.nodes.clone().try_acquire_owned().map_err(|_| {
                    Reason::LimitExceeded.because(format!(
                        "this sidecar's holds cover its limit of {MAX_NODES} locks: release some first"
                    ))
                })?;
                let claim = self.locks.claim(item.want(data.clone()), None);
                let back = owned.clone().map(|owned| (self.clone(), owned));
                let share = Arc::new(Share { claim, writers: AtomicUsize::new(0), owned: back, _node: node });
                self.by_owner.lock().expect("not poisoned").extend(owned.map(|owned| (owned, Arc::downgrade(&share))));
                share
            }
        };
        share.writers.fetch_add((item.access == Access::Write).into(), Relaxed);
        Ok(Part { item: item.clone(), token: Token(0), reader, share })
    }
}

/// Dropping it hands back its promise, and releases the lock if no reentry remains.
pub struct Part {
    pub item: Item,
    /// Set at the grant.
    pub token: Token,
    pub reader: u64,
    share: Arc<Share>,
}

impl Part {
    pub fn claim(&self) -> &Claim {
        &self.share.claim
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

    /// The node becomes a reader's once none of its owner's parts writes. Returns whether that is now.
    pub fn stop_writing(&mut self) -> bool {
        let wrote = std::mem::replace(&mut self.item.access, Access::Read) == Access::Write;
        let last = wrote && self.share.writers.fetch_sub(1, Relaxed) == 1;
        if last {
            self.claim().downgrade();
        }
        last
    }

    /// Drops the part. If that releases the lock, returns a channel that closes when the node is gone.
    pub fn release(self) -> Option<watch::Receiver<()>> {
        (Arc::strong_count(&self.share) == 1).then(|| self.claim().changes())
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        if Arc::strong_count(&self.share) > 1 {
            self.stop_writing();
        }
        self.claim().hand_back(self.reader);
    }
}

/// Releases the parts at once. The future ends when their nodes are gone, or it is plain that ZooKeeper is slow.
pub fn release(parts: Vec<Part>) -> impl Future<Output = ()> {
    let leaving: Vec<_> = parts.into_iter().filter_map(Part::release).collect();
    let gone = async {
        for mut changes in leaving {
            while changes.changed().await.is_ok() {}
        }
    };
    async { drop(tokio::time::timeout(std::time::Duration::from_secs(2), gone).await) }
}
