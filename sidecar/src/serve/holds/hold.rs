//! A granted hold, until it is released, expires or is lost.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use futures::future::select_all;
use tokio::sync::{OwnedSemaphorePermit, watch};
use zklock_lock::engine::{IN_TRANSIT, Promisee};
use zklock_lock::{Access, Mode, Problem, Reason, Time, Token};

use super::part::{self, Item, Part};

const DOWNGRADE_PATIENCE: Duration = Duration::from_secs(10);

pub struct Hold {
    pub id: String,
    inner: Mutex<Inner>,
    changed: watch::Sender<()>,
}

struct Inner {
    /// Empty once the hold is over.
    parts: Vec<Part>,
    place: Option<OwnedSemaphorePermit>,
    locks: Vec<(Item, Token)>,
    /// Its length and its end.
    ttl: Option<(Duration, Time)>,
    promised: Time,
    /// Why no more is promised.
    ending: Option<Problem>,
}

pub struct Standing {
    pub locks: Vec<(Item, Token)>,
    /// The end of the promise, or why there is none.
    pub promise: Result<Time, Problem>,
}

impl Inner {
    fn review(&mut self) -> Result<(), Problem> {
        if self.ending.is_none() {
            let expired = self.ttl.filter(|(_, end)| *end <= Time::now());
            let expired = expired.map(|_| Reason::TtlExpired.because("the hold was not renewed within its ttl"));
            self.ending = expired.or_else(|| self.parts.iter().find_map(Part::loss));
        }
        self.ending.clone().map_or(Ok(()), Err)
    }

    fn promise(&mut self) -> Result<Time, Problem> {
        let mut until = self.ttl.map_or(Time::ZERO + Duration::MAX, |(_, end)| end);
        while self.review().is_ok() {
            let mut whole = true;
            for part in &self.parts {
                match part.claim().promise(Promisee::Reader(part.reader), until - Time::now()) {
                    Some((view, Some(end))) if view.token == Some(part.token) => until = until.min(end),
                    _ => whole = false,
                }
            }
            if whole {
                self.promised = self.promised.max(until);
                break;
            }
        }
        self.ending.clone().map_or(Ok(until), Err)
    }
}

impl Hold {
    pub fn new(id: String, parts: Vec<Part>, ttl: Option<Duration>, place: OwnedSemaphorePermit) -> Arc<Hold> {
        let locks = parts.iter().map(|part| (part.item.clone(), part.token)).collect();
        let ttl = ttl.map(|ttl| (ttl, Time::now() + ttl));
        let inner = Inner { parts, place: Some(place), locks, ttl, promised: Time::ZERO, ending: None };
        Arc::new(Hold { id, inner: Mutex::new(inner), changed: watch::Sender::new(()) })
    }

    fn inner(&self) -> MutexGuard<'_, Inner> {
        self.inner.lock().expect("not poisoned")
    }

    /// Makes a promise, if the hold still stands: the shortest of its leases, and no further than its ttl.
    pub fn standing(&self) -> Standing {
        let mut inner = self.inner();
        Standing { promise: inner.promise(), locks: inner.locks.clone() }
    }

    pub fn is_over(&self) -> bool {
        self.inner().parts.is_empty()
    }

    /// Marked at each change and each renewal of a lease.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Restarts the ttl, with a new length if one is given.
    pub fn renew(&self, ttl: Option<Duration>) -> Result<(), Problem> {
        let mut inner = self.inner();
        inner.review()?;
        inner.ttl = ttl.or(inner.ttl.map(|(length, _)| length)).map(|length| (length, Time::now() + length));
        self.changed.send_replace(());
        Ok(())
    }

    /// Hands back the promises and releases at once. The future only tells when the nodes are gone.
    pub fn release(&self) -> impl Future<Output = ()> + use<> {
        let mut inner = self.inner();
        inner.ending.get_or_insert(Reason::Released.because("the hold was released"));
        inner.place = None;
        self.changed.send_replace(());
        part::release(std::mem::take(&mut inner.parts))
    }

    /// Turns its write access to read-write locks into read access.
    pub async fn downgrade(&self) -> Result<(), Problem> {
        let mut changes = self.changes();
        let mut swapping = Vec::new();
        {
            let inner = &mut *self.inner();
            inner.review()?;
            let shareable = |part: &Part| part.claim().view().is_some_and(|view| view.mode == Some(Mode::ReadWrite));
            if !inner.parts.iter().any(shareable) {
                return Err(Reason::AccessNotSupported.because(
                    "a downgrade to read access needs a lock whose mode is ReadWrite, and this hold has none",
                ));
            }
            for (index, part) in inner.parts.iter_mut().enumerate().filter(|(_, part)| shareable(part)) {
                swapping.extend(part.stop_writing().then_some(index));
                inner.locks[index].0.access = Access::Read;
            }
        }
        let done = || {
            let mut inner = self.inner();
            inner.review()?;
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

    /// Follows the hold's locks and its ttl, and releases it once it has ended and its promises are over.
    pub async fn supervise(&self) {
        let mut own = self.changes();
        let mut claims: Vec<_> = self.inner().parts.iter().map(|part| part.claim().changes()).collect();
        let mut ended = false;
        loop {
            let wake = {
                let mut inner = self.inner();
                if inner.parts.is_empty() {
                    return;
                }
                if inner.review().is_err() && !std::mem::replace(&mut ended, true) {
                    self.changed.send_replace(());
                }
                if ended { Some(inner.promised + IN_TRANSIT) } else { inner.ttl.map(|(_, end)| end) }
            };
            let wait = wake.map_or(Duration::MAX, |wake| wake - Time::now());
            if ended && wait.is_zero() {
                return drop(self.release());
            }
            own.mark_unchanged();
            tokio::select! {
                _ = own.changed() => {}
                _ = tokio::time::sleep(wait) => {}
                _ = select_all(claims.iter_mut().map(|changes| Box::pin(changes.changed()))), if !ended => {
                    self.changed.send_replace(());
                }
            }
        }
    }
}
