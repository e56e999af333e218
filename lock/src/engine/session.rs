//! One session: its connection, its lease rounds, and the definitions that it watches.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::book::Book;
use super::protocol::{ClaimId, Op, Reply, Request, RequestId, SessionId};
use super::wire::{Owner, Wire};
use crate::lease::{Stamp, Term};
use crate::path::ROOT;
use crate::{LockPath, Problem, Reason, Time};

const LONGEST_PAUSE: Duration = Duration::from_secs(5);

enum Beat {
    Offline(Option<Problem>),
    /// The session was resumed, and its nodes are to be listed at this time.
    Resumed(Time),
    Sweeping(RequestId),
    Resting(Time),
    Syncing {
        id: RequestId,
        began: Time,
    },
    Ending {
        id: RequestId,
        began: Time,
    },
}

pub struct Session {
    pub timeout: Duration,
    pub granted: Duration,
    pub wire: Wire,
    pub books: BTreeMap<LockPath, Book>,
    /// The claims that hold or are about to. Only they cause quorum writes.
    pub leased: BTreeSet<ClaimId>,
    /// The shortest timeout that the session or any of its locks has now.
    pub shortest: Duration,
    beat: Beat,
    /// A write now would prove more than any so far.
    unspent: bool,
    term: Option<Term>,
}

fn check() -> Request {
    Request::Write(vec![Op::Check { path: ROOT.into(), version: -1 }])
}

impl Session {
    pub fn new(id: SessionId, timeout: Duration, now: Time) -> Session {
        Session {
            timeout,
            granted: timeout,
            wire: Wire::new(id, now),
            books: BTreeMap::new(),
            leased: BTreeSet::new(),
            shortest: timeout,
            beat: Beat::Offline(None),
            unspent: false,
            term: None,
        }
    }

    pub fn members(&self) -> impl Iterator<Item = ClaimId> {
        self.books.values().flat_map(|book| book.users.iter().copied())
    }

    pub fn outage(&self) -> Option<Problem> {
        match &self.beat {
            Beat::Offline(Some(problem)) => Some(problem.clone()),
            _ => (!self.wire.up).then(connecting),
        }
    }

    pub fn connected(&mut self, asked_at: Time, granted: Duration, resumed: bool) {
        self.granted = granted;
        self.wire.lease.connected(asked_at, granted);
        if resumed {
            self.beat = Beat::Resumed(self.wire.now);
        } else {
            self.come_up();
        }
    }

    pub fn come_up(&mut self) {
        (self.wire.up, self.unspent, self.beat) = (true, true, Beat::Resting(self.wire.now));
        for (lock, book) in &mut self.books {
            book.read(lock, &mut self.wire);
        }
    }

    pub fn disconnected(&mut self, problem: Option<Problem>) {
        self.wire.disconnected();
        self.beat = Beat::Offline(problem);
        self.books.values_mut().for_each(|book| book.forget(&mut self.wire));
    }

    /// Returns whether the lease grew.
    pub fn written(&mut self, stamp: Stamp) -> bool {
        self.unspent &= !self.wire.lease.is_latest(stamp);
        self.wire.lease.written(stamp, self.shortest, self.wire.now)
    }

    /// Returns whether a term has begun or ended since the last call.
    pub fn term_changed(&mut self) -> bool {
        let term = self.wire.lease.term(self.wire.now);
        std::mem::replace(&mut self.term, term) != term
    }

    /// Takes a reply to a request of the session's own. Returns the session's nodes, if that was asked.
    pub fn answered(&mut self, answered: RequestId, reply: Reply) -> Option<Vec<String>> {
        let now = self.wire.now;
        let rest = now + self.wire.lease.pause().min(self.shortest / 4).min(LONGEST_PAUSE);
        match (&self.beat, reply) {
            (&Beat::Sweeping(id), Reply::Names(nodes)) if id == answered => return Some(nodes),
            (Beat::Sweeping(_), Reply::Failed(_, super::Fault::Other(_))) => self.beat = Beat::Resumed(rest),
            (&Beat::Sweeping(id), _) if id == answered => self.beat = Beat::Resumed(rest),
            (&Beat::Syncing { id, began }, Reply::Synced) if id == answered => {
                self.wire.lease.synced(began);
                self.unspent = self.leased.is_empty();
                let second = if self.unspent { Request::Stat { path: ROOT.into(), watch: false } } else { check() };
                self.beat = Beat::Ending { id: self.wire.send(Owner::Session, second), began };
            }
            (&Beat::Syncing { id, .. }, _) if id == answered => self.beat = Beat::Resting(rest),
            (&Beat::Ending { id, began }, _) if id == answered => {
                self.wire.lease.round_ended(began, now);
                self.beat = Beat::Resting(rest);
            }
            _ => {}
        }
        None
    }

    /// Sends what is due.
    pub fn advance(&mut self) {
        let now = self.wire.now;
        if self.wire.up && self.unspent && !self.leased.is_empty() {
            self.unspent = false;
            self.wire.send(Owner::Nobody, check());
        }
        match self.beat {
            Beat::Resumed(at) if at <= now => {
                // Unlike a sync, a write is ordered behind all that the old connection got accepted.
                self.wire.send(Owner::Session, check());
                self.beat = Beat::Sweeping(self.wire.send(Owner::Session, Request::Ephemerals));
            }
            Beat::Resting(until) if until <= now => {
                self.beat = Beat::Syncing { id: self.wire.send(Owner::Session, Request::Sync), began: now };
                self.tend_books();
                self.wire.delete_due_ghosts();
                self.wire.retry_discards();
            }
            _ => {}
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let beat = if let Beat::Resumed(at) | Beat::Resting(at) = self.beat { Some(at) } else { None };
        let lapse = self.term.filter(|_| !self.leased.is_empty()).map(|_| self.wire.lease.until());
        beat.into_iter().chain(lapse).min()
    }

    pub fn enter(&mut self, lock: &LockPath, claim: ClaimId) {
        if !self.books.contains_key(lock) {
            self.books.entry(lock.clone()).or_default().read(lock, &mut self.wire);
        }
        self.books.get_mut(lock).expect("just made").users.insert(claim);
    }

    pub fn exit(&mut self, lock: &LockPath, claim: ClaimId) {
        self.leased.remove(&claim);
        let Some(book) = self.books.get_mut(lock) else { return };
        book.users.remove(&claim);
        book.last_used = self.wire.now;
        if book.is_spare(self.timeout, self.wire.now) {
            book.forget(&mut self.wire);
            self.books.remove(lock);
            self.books_changed();
        }
    }

    pub fn reread(&mut self, lock: &LockPath) {
        if let Some(book) = self.books.get_mut(lock) {
            book.read(lock, &mut self.wire);
        }
    }

    /// After a loss of data a lock stays closed for its own timeout. A holder from when that was longer must not
    /// promise past it.
    pub fn books_changed(&mut self) {
        self.shortest = self.books.values().filter_map(Book::timeout).fold(self.timeout, Duration::min);
    }

    fn tend_books(&mut self) {
        let (wire, timeout) = (&mut self.wire, self.timeout);
        self.books.retain(|lock, book| {
            let spare = book.is_spare(timeout, wire.now);
            if spare {
                book.forget(wire);
            } else if book.needs_polling(wire.now) {
                book.read(lock, wire);
            }
            !spare
        });
        self.books_changed();
    }
}

pub fn connecting() -> Problem {
    Reason::Connecting.because("waiting for an answer from ZooKeeper")
}
