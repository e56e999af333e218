//! Locks taken on demand: one or several under a deadline, reentrant by owner, and ending with their application.

mod acquire;
mod cost;
mod hold;
mod part;

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, OnceLock};

use tokio::sync::Semaphore;
use zklock_lock::zk::Locks;
use zklock_lock::{Problem, Reason};

pub use acquire::{Denied, HoldSpec};
pub use hold::{Hold, HoldStatus};
pub use part::LockSpec;
use part::SharedClaims;

use super::budget::{Budget, Priority};
use super::capacity::Capacity;
use super::promisee::next_promisee;

pub struct Holds {
    locks: Locks,
    capacity: Capacity,
    budget: Arc<Budget>,
    shares: Arc<SharedClaims>,
    slots: Arc<Semaphore>,
    granted: Mutex<HashMap<String, Arc<Hold>>>,
    closed: OnceLock<Problem>,
    ids: RandomState,
}

impl Holds {
    pub fn new(locks: Locks, capacity: Capacity, budget: Arc<Budget>, allow_takeover: bool) -> Arc<Holds> {
        Arc::new(Holds {
            shares: SharedClaims::new(locks.clone(), capacity, allow_takeover),
            locks,
            capacity,
            budget,
            slots: Arc::new(Semaphore::new(capacity.holds())),
            granted: Mutex::default(),
            closed: OnceLock::new(),
            ids: RandomState::new(),
        })
    }

    /// Dropping the future leaves every queue that it joined.
    pub async fn acquire(self: &Arc<Self>, spec: HoldSpec) -> Result<Arc<Hold>, Denied> {
        let slot = self.slots.clone().try_acquire_owned().map_err(|_| {
            let (limit, cure) = (self.capacity.holds(), self.capacity.cure());
            Reason::LimitExceeded.because(format!("this sidecar has its limit of {limit} holds: {cure}"))
        })?;
        let mut charge = self.budget.take(spec.cost(), Priority::Ordinary)?;
        let promisee = next_promisee();
        let parts = acquire::all(self, &spec, promisee, &mut charge).await?;
        // An id from before a restart must not name a new hold.
        let id = format!("{:016x}{promisee:x}", self.ids.hash_one(promisee));
        let hold = Hold::new(id.clone(), parts, spec.ttl, spec.grace, slot, charge);
        self.granted.lock().expect("not poisoned").insert(id, hold.clone());
        let (holds, supervised) = (self.clone(), hold.clone());
        tokio::spawn(async move {
            supervised.supervise().await;
            holds.granted.lock().expect("not poisoned").remove(&supervised.id);
        });
        Ok(hold)
    }

    pub fn get(&self, id: &str) -> Result<Arc<Hold>, Problem> {
        let hold = self.granted.lock().expect("not poisoned").get(id).cloned();
        hold.filter(|hold| !hold.is_released()).ok_or_else(|| {
            Reason::HoldNotFound
                .because("there is no such hold: it was released, expired or lost, so stop work and acquire again")
        })
    }

    /// Granted or waiting.
    pub fn count(&self) -> usize {
        self.capacity.holds() - self.slots.available_permits()
    }

    pub fn refuse_more(&self, why: Problem) {
        let _ = self.closed.set(why);
    }
}
