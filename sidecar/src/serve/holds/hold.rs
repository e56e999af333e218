//! A granted hold, until it is released, expires or is lost.
//!
//! ```text
//!        a planned stop,             the grace or the ttl ends,
//!        if it asked for grace       or a lock is lost                    its promises run out
//! Held ───────────────────────► InGrace ──────────────────────► Draining ──────────────────────► released
//!   └──────────────── a lock's grant ends, or the ttl does ────────┘
//! ```
//!
//! A hold that reenters a grant during its grace starts `InGrace`.
//!
//! A draining hold makes no new promise, but keeps its locks for those that it has made. A lock that is lost is the
//! exception: its znode goes at once. A `DELETE`, or the closing of its stream, releases a hold in any state.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use futures::future::select_all;
use tokio::sync::{OwnedSemaphorePermit, watch};
use zklock_lock::lease::IN_TRANSIT;
use zklock_lock::{Access, Mode, Problem, Reason, Time, Token};

use super::part::{self, LockSpec, Part};
use crate::serve::budget::Charge;

const DOWNGRADE_PATIENCE: Duration = Duration::from_secs(10);

pub struct Hold {
    pub id: String,
    inner: Mutex<Inner>,
    changed: watch::Sender<()>,
    _charge: Charge,
}

struct Inner {
    /// Empty once the hold is released.
    parts: Vec<Part>,
    slot: Option<OwnedSemaphorePermit>,
    locks: Vec<(LockSpec, Token)>,
    ttl: Option<Ttl>,
    grace: Option<Duration>,
    /// The end of the longest promise made.
    promised: Time,
    state: HoldState,
}

#[derive(Clone, Copy)]
struct Ttl {
    length: Duration,
    end: Time,
}

impl Ttl {
    fn from_now(length: Duration) -> Ttl {
        Ttl { length, end: Time::now() + length }
    }
}

enum HoldState {
    Held,
    InGrace { why: Problem, until: Time },
    Draining(Problem),
}

pub struct HoldStatus {
    pub locks: Vec<(LockSpec, Token)>,
    pub promised_until: Option<Time>,
    /// Why it is releasing, if it is.
    pub ending: Option<Problem>,
}

/// Whether a grant that ends for this reason is gone already, rather than asked for.
fn is_forced(why: &Problem) -> bool {
    matches!(why.reason, Reason::LeaseLapsed | Reason::SessionExpired | Reason::NodeDeleted)
}

impl Inner {
    /// Moves to the state that the clock and the locks call for.
    fn update(&mut self) {
        if matches!(self.state, HoldState::Draining(_)) {
            return;
        }
        let now = Time::now();
        if self.ttl.is_some_and(|ttl| ttl.end <= now) {
            self.state = HoldState::Draining(Reason::TtlExpired.because("the hold was not renewed within its ttl"));
            return;
        }
        // A lock that is gone matters more than one that is asked for.
        let loss = self.parts.iter().filter_map(Part::loss).min_by_key(|why| !is_forced(why));
        self.state = match (&self.state, loss, self.grace) {
            (_, Some(why), _) if is_forced(&why) => HoldState::Draining(why),
            (HoldState::InGrace { why, until }, ..) if now >= self.promised.min(*until) => {
                HoldState::Draining(why.clone())
            }
            (HoldState::Held, Some(why), Some(grace)) if now < self.promised => {
                HoldState::InGrace { why, until: now + grace }
            }
            (HoldState::Held, Some(why), _) => HoldState::Draining(why),
            _ => return,
        };
    }

    fn ending(&self) -> Option<Problem> {
        match &self.state {
            HoldState::Held => None,
            HoldState::InGrace { why, .. } | HoldState::Draining(why) => Some(why.clone()),
        }
    }

    /// Fails with the reason once the hold is releasing.
    fn check_held(&mut self) -> Result<(), Problem> {
        self.update();
        self.ending().map_or(Ok(()), Err)
    }

    /// None if a lock refuses.
    fn promise_up_to(&mut self, limit: Time) -> Option<Time> {
        let limit = self.ttl.map_or(limit, |ttl| ttl.end.min(limit));
        let until = self.parts.iter().try_fold(limit, |limit, part| part.promise(limit))?;
        self.promised = self.promised.max(until);
        Some(until)
    }

    /// Takes two rounds at most: if a lock refuses while the hold is held, the next `update` finds that lock's loss.
    fn promise(&mut self) -> Option<Time> {
        loop {
            self.update();
            let limit = match self.state {
                HoldState::Held => Time::ZERO + Duration::MAX,
                HoldState::InGrace { until, .. } => until,
                HoldState::Draining(_) => return None,
            };
            if let Some(until) = self.promise_up_to(limit) {
                return Some(until);
            }
            // A lock that refuses during a grace ends it.
            if let HoldState::InGrace { why, .. } = &self.state {
                self.state = HoldState::Draining(why.clone());
            }
        }
    }
}

impl Hold {
    pub fn new(
        id: String,
        parts: Vec<Part>,
        ttl: Option<Duration>,
        grace: Option<Duration>,
        slot: OwnedSemaphorePermit,
        charge: Charge,
    ) -> Arc<Hold> {
        if let Some(grace) = grace {
            for part in &parts {
                part.allow_grace(grace);
            }
        }
        let locks = parts.iter().map(|part| (part.item.clone(), part.token)).collect();
        let ttl = ttl.map(Ttl::from_now);
        let mut inner =
            Inner { parts, slot: Some(slot), locks, ttl, grace, promised: Time::ZERO, state: HoldState::Held };
        if let Some(why) = inner.parts.iter().filter(|part| part.entered_in_grace).find_map(Part::loss) {
            // The engine knows when that grace ends. It lasts only while a promise runs, so it begins with one.
            let until = Time::ZERO + Duration::MAX;
            inner.state = HoldState::InGrace { why, until };
            inner.promise_up_to(until);
        }
        Arc::new(Hold { id, inner: Mutex::new(inner), changed: watch::Sender::new(()), _charge: charge })
    }

    fn inner(&self) -> MutexGuard<'_, Inner> {
        self.inner.lock().expect("not poisoned")
    }

    /// Makes a promise, if the hold still stands: the shortest of its leases, and no further than its ttl.
    pub fn promise(&self) -> HoldStatus {
        let mut inner = self.inner();
        let promised_until = inner.promise();
        HoldStatus { locks: inner.locks.clone(), promised_until, ending: inner.ending() }
    }

    pub fn is_released(&self) -> bool {
        self.inner().parts.is_empty()
    }

    /// Marked at each change and each renewal of a lease.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Restarts the ttl, with a new length if one is given.
    pub fn renew(&self, ttl: Option<Duration>) -> Result<(), Problem> {
        let mut inner = self.inner();
        inner.update();
        if let HoldState::Draining(why) = &inner.state {
            return Err(why.clone());
        }
        inner.ttl = ttl.or(inner.ttl.map(|ttl| ttl.length)).map(Ttl::from_now);
        self.changed.send_replace(());
        Ok(())
    }

    /// Hands back the promises, and lets go of the locks.
    pub fn release(&self) {
        drop(self.take_parts());
    }

    /// The same, and returns once the znodes are gone.
    pub async fn release_and_wait(&self) {
        part::release_and_wait(self.take_parts()).await;
    }

    fn take_parts(&self) -> Vec<Part> {
        let mut inner = self.inner();
        inner.state = HoldState::Draining(inner.ending().unwrap_or(Reason::Released.because("the hold was released")));
        inner.slot = None;
        self.changed.send_replace(());
        std::mem::take(&mut inner.parts)
    }

    /// Turns its write access to read-write locks into read access.
    pub async fn downgrade(&self) -> Result<(), Problem> {
        let mut changes = self.changes();
        let mut swapping = Vec::new();
        {
            let inner = &mut *self.inner();
            inner.check_held()?;
            let shareable = |part: &Part| part.claim().view().is_some_and(|view| view.mode == Some(Mode::ReadWrite));
            if !inner.parts.iter().any(shareable) {
                return Err(Reason::AccessNotSupported.because(
                    "a downgrade to read access needs a lock whose mode is ReadWrite, and this hold has none",
                ));
            }
            for (index, part) in inner.parts.iter_mut().enumerate().filter(|(_, part)| shareable(part)) {
                if part.stop_writing() {
                    swapping.push(index);
                }
                inner.locks[index].0.access = Access::Read;
            }
        }
        let done = || {
            let mut inner = self.inner();
            inner.check_held()?;
            Ok(swapping
                .iter()
                .all(|index| inner.parts[*index].claim().view().is_some_and(|view| view.access == Access::Read)))
        };
        let swapped = async {
            while !done()? {
                let _ = changes.changed().await;
            }
            Ok(())
        };
        tokio::time::timeout(DOWNGRADE_PATIENCE, swapped).await.unwrap_or_else(|_| {
            Err(Reason::ZooKeeperError
                .because("the hold stands, but still keeps other readers out: release it to let them in"))
        })
    }

    /// Follows the hold's locks and its ttl, and releases it once it has drained.
    pub async fn supervise(&self) {
        let mut own = self.changes();
        let mut claims: Vec<_> = self.inner().parts.iter().map(|part| part.claim().changes()).collect();
        let mut draining = false;
        loop {
            let wake = {
                let mut inner = self.inner();
                if inner.parts.is_empty() {
                    return;
                }
                inner.update();
                if matches!(inner.state, HoldState::Draining(_)) && !draining {
                    draining = true;
                    self.changed.send_replace(());
                }
                match inner.state {
                    HoldState::Held => inner.ttl.map(|ttl| ttl.end),
                    // No promise outlasts the grace or the ttl.
                    HoldState::InGrace { .. } => Some(inner.promised),
                    HoldState::Draining(_) => Some(inner.promised + IN_TRANSIT),
                }
            };
            let wait = wake.map_or(Duration::MAX, |wake| wake - Time::now());
            if draining && wait.is_zero() {
                return self.release();
            }
            own.mark_unchanged();
            tokio::select! {
                _ = own.changed() => {}
                _ = tokio::time::sleep(wait) => {}
                _ = select_all(claims.iter_mut().map(|changes| Box::pin(changes.changed()))), if !draining => {
                    self.changed.send_replace(());
                }
            }
        }
    }
}
