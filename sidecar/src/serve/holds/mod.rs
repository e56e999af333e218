//! Locks taken on demand: one or several under a deadline, reentrant by owner, and ending with their application.

mod acquire;
mod hold;
mod part;

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, OnceLock};

use tokio::sync::Semaphore;
use zklock_lock::zk::Locks;
use zklock_lock::{Problem, Reason};

pub use acquire::{Denied, Plan};
pub use hold::{Hold, Standing};
pub use part::Item;
use part::Shares;

pub const MAX_HOLDS: usize = 3000;

pub struct Holds {
    locks: Locks,
    shares: Arc<Shares>,
    places: Arc<Semaphore>,
    granted: Mutex<HashMap<String, Arc<Hold>>>,
    closed: OnceLock<Problem>,
    ids: RandomState,
}

impl Holds {
    pub fn new(locks: Locks) -> Arc<Holds> {
        Arc::new(Holds {
            shares: Shares::new(locks.clone()),
            locks,
            places: Arc::new(Semaphore::new(MAX_HOLDS)),
            granted: Mutex::default(),
            closed: OnceLock::new(),
            ids: RandomState::new(),
        })
    }

    /// Dropping the future leaves every queue that it joined.
    pub async fn acquire(self: &Arc<Self>, plan: Plan) -> Result<Arc<Hold>, Denied> {
        let place = self.places.clone().try_acquire_owned().map_err(|_| {
            Reason::LimitExceeded
                .because(format!("this sidecar has its limit of {MAX_HOLDS} holds: release some first"))
        })?;
        let reader = super::next_reader();
        let parts = acquire::all(self, &plan, reader).await?;
        // An id from before a restart must not name a new hold.
        let id = format!("{:016x}{reader:x}", self.ids.hash_one(reader));
        let hold = Hold::new(id.clone(), parts, plan.ttl, place);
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
        hold.filter(|hold| !hold.is_over()).ok_or_else(|| {
            Reason::HoldNotFound
                .because("there is no such hold: it was released, expired or lost, so stop work and acquire again")
        })
    }

    /// Granted or waiting.
    pub fn count(&self) -> usize {
        MAX_HOLDS - self.places.available_permits()
    }

    pub fn refuse_more(&self, why: Problem) {
        let _ = self.closed.set(why);
    }
}
