//! One session: its connection, the rounds that renew its lease, and what its claims share.
//!
//! ```text
//!             resumed              a write, then a listing of our nodes
//!  Offline ───────────► Resumed ─────────────────────────────────────► Sweeping
//!     │ new session                                                       │ leftovers are being deleted
//!     ▼                                                                   │
//!  Resting ◄──────────────────────────────────────────────────────────────┘
//!   │   ▲
//!   │   └─────────────── Finishing ◄─┐ the renewals, or a write if it extends a lease that is needed, or a read
//!   └── sync ──► Syncing ────────────┘
//! ```
//!
//! A lost connection leads from every step to `Offline`. `crate::lease` says what a round proves.

mod continuity;
mod definition_cache;
mod definitions;
mod stall;

use std::collections::BTreeSet;
use std::time::Duration;

use continuity::Continuity;
pub use definition_cache::{CachedDefinition, Checker, DefinitionCache};
use definitions::Definitions;
use stall::StallTimer;

use super::connection::{Connection, ReplyTo};
use super::history::History;
use super::leftovers;
use super::protocol::{ClaimId, Fault, Op, Reply, Request, RequestId, SessionId};
use super::queue_watch::QueueWatches;
use crate::lease::{Proof, Term};
use crate::path::ROOT;
use crate::{Problem, Reason, Time};

const LONGEST_PAUSE: Duration = Duration::from_secs(5);

enum SessionStep {
    /// With the reason, once every server has been tried.
    Offline(Option<Problem>),
    Resumed {
        sweep_at: Time,
    },
    Sweeping(RequestId),
    Resting {
        until: Time,
    },
    Syncing {
        id: RequestId,
        began: Time,
    },
    Finishing {
        id: RequestId,
        began: Time,
    },
}

/// What a successful write means for the claims that need the lease.
pub enum LeaseChange {
    None,
    Extended,
    /// The lease ends when it did before, but ZooKeeper is in touch and a later round will extend it in time.
    Confirmed,
}

pub struct Session {
    /// What we ask of the server.
    pub timeout: Duration,
    /// What the server gave.
    pub granted_timeout: Duration,
    pub connection: Connection,
    pub definitions: Definitions,
    pub queues: QueueWatches,
    pub leftovers: leftovers::Pending,
    pub continuity: Continuity,
    /// The claims that hold or are about to. Only they make a round end with a quorum write.
    pub lease_users: BTreeSet<ClaimId>,
    step: SessionStep,
    /// The write that would prove the last round, or the connection, is put off until a claim needs the lease.
    write_is_deferred: bool,
    /// The last sync was answered when the session could already have expired, so it shows nothing by itself.
    sync_was_late: bool,
    term: Option<Term>,
    stall: StallTimer,
    /// A reply has come since the last `advance`.
    was_answered: bool,
}

/// A write that changes nothing, but needs a quorum.
fn empty_write() -> Request {
    Request::Write(vec![Op::Check { path: ROOT.into(), version: -1 }])
}

/// A read whose answer does not matter.
fn empty_read() -> Request {
    Request::Stat { path: ROOT.into(), watch: false }
}

pub fn connecting() -> Problem {
    Reason::Connecting.because("waiting for an answer from ZooKeeper")
}

impl Session {
    pub fn new(id: SessionId, timeout: Duration, now: Time) -> Session {
        Session {
            timeout,
            granted_timeout: timeout,
            connection: Connection::new(id, now),
            definitions: Definitions::new(timeout),
            queues: QueueWatches::default(),
            leftovers: leftovers::Pending::default(),
            continuity: Continuity::default(),
            lease_users: BTreeSet::new(),
            step: SessionStep::Offline(None),
            write_is_deferred: false,
            sync_was_late: false,
            term: None,
            stall: StallTimer::default(),
            was_answered: false,
        }
    }

    /// Why the session cannot be used now, if it cannot.
    pub fn outage(&self) -> Option<Problem> {
        match &self.step {
            SessionStep::Offline(Some(problem)) => Some(problem.clone()),
            _ if self.connection.up => None,
            _ => Some(connecting()),
        }
    }

    pub fn resume_until(&self) -> Time {
        self.stall.resume_until(self.granted_timeout)
    }

    pub fn connected(&mut self, asked_at: Time, granted: Duration, resumed: bool) {
        self.granted_timeout = granted;
        self.connection.lease.connected(asked_at, granted);
        self.sync_was_late = false;
        self.continuity.connected(self.connection.now);
        self.stall.connected(resumed, granted, self.connection.now);
        if resumed {
            self.step = SessionStep::Resumed { sweep_at: self.connection.now };
        } else {
            self.come_up();
        }
    }

    /// Lets the claims use the connection.
    pub fn come_up(&mut self) {
        self.connection.up = true;
        self.write_is_deferred = true;
        self.step = SessionStep::Resting { until: self.connection.now };
        self.definitions.read_all(&mut self.connection);
        self.queues.wake_all();
    }

    pub fn disconnected(&mut self, problem: Option<Problem>) {
        self.connection.disconnected();
        self.step = SessionStep::Offline(problem);
        self.stall.disconnected();
        self.leftovers.disconnected();
        self.definitions.invalidate_all(&mut self.connection);
        self.queues.disconnected();
    }

    pub fn expired(&mut self, history: &mut History) {
        let now = self.connection.now;
        let lease = &self.connection.lease;
        let lives_until = if self.sync_was_late { lease.until() } else { lease.expected_until() };
        if now < lives_until && now < self.stall.stalls_at(self.granted_timeout) {
            history.may_have_lost(now);
        }
        self.continuity.expired();
        self.disconnected(None);
        self.connection.lease.expired();
        self.stall.expired();
    }

    /// Takes any reply on the session. Returns whom it is for, unless it was cancelled, and what it did to the lease.
    pub fn handle_reply(&mut self, id: RequestId, reply: &Reply) -> Option<(ReplyTo, LeaseChange)> {
        self.was_answered = true;
        let (reply_to, proof) = self.connection.handle_reply(id, reply)?;
        let lease_change = proof.map_or(LeaseChange::None, |proof| self.prove(proof, &reply_to));
        Some((reply_to, lease_change))
    }

    fn prove(&mut self, proof: Proof, reply_to: &ReplyTo) -> LeaseChange {
        let lease_cap = self.definitions.shortest_timeout();
        let shortened = lease_cap < self.timeout;
        // A shortened lease would grow with every write, and each time wake every holder.
        if shortened && !matches!(reply_to, ReplyTo::Session) {
            return LeaseChange::None;
        }
        if self.connection.lease.is_latest(proof) {
            self.write_is_deferred = false;
        }
        if self.connection.lease.written(proof, lease_cap, self.connection.now) {
            LeaseChange::Extended
        } else if shortened {
            // The lease from before must first run down to the new length. A holder that heard nothing for all that
            // time would take it for an outage, and stop.
            LeaseChange::Confirmed
        } else {
            LeaseChange::None
        }
    }

    /// Returns whether a term has begun or ended since the last call.
    pub fn term_changed(&mut self) -> bool {
        let before = self.term;
        self.term = self.connection.lease.term(self.connection.now);
        self.term != before
    }

    /// Takes the reply to a request of the session's own. Returns the session's nodes, if it ends a sweep.
    pub fn handle_own_reply(&mut self, answered: RequestId, reply: Reply) -> Option<Vec<String>> {
        let now = self.connection.now;
        let pause = self.connection.lease.pause().min(self.definitions.shortest_timeout() / 4).min(LONGEST_PAUSE);
        match (&self.step, reply) {
            (&SessionStep::Sweeping(id), Reply::Names(nodes)) if id == answered => return Some(nodes),
            // A busy server refused the write before the listing, which may therefore lack a node.
            (SessionStep::Sweeping(_), Reply::Failed(_, Fault::Other(_))) => {
                self.step = SessionStep::Resumed { sweep_at: now + pause }
            }
            (&SessionStep::Sweeping(id), _) if id == answered => {
                self.step = SessionStep::Resumed { sweep_at: now + pause }
            }
            (&SessionStep::Syncing { id, began }, Reply::Synced) if id == answered => {
                self.sync_was_late = now >= self.connection.lease.expected_until();
                self.connection.lease.synced(began);
                self.step = SessionStep::Finishing { id: self.finish_round(), began };
            }
            (&SessionStep::Syncing { id, .. }, _) if id == answered => {
                self.step = SessionStep::Resting { until: now + pause }
            }
            (&SessionStep::Finishing { id, began }, _) if id == answered => {
                self.connection.lease.round_ended(began, now);
                self.stall.round_ended(now);
                self.step = SessionStep::Resting { until: now + pause };
            }
            _ => {}
        }
        None
    }

    /// Sends a round's second request.
    fn finish_round(&mut self) -> RequestId {
        self.connection.renewals.renew_all();
        if let Some(id) = self.connection.send_renewals() {
            self.write_is_deferred = false;
            id
        } else if self.lease_users.is_empty() {
            self.write_is_deferred = true;
            match self.queues.read_a_front(&mut self.connection) {
                Some(id) => id,
                None => self.connection.send(ReplyTo::Session, empty_read()),
            }
        } else if self.connection.lease.is_fully_proved() && self.definitions.shortest_timeout() == self.timeout {
            // For a ping gap after connecting, no round proves more than the handshake did.
            self.connection.send(ReplyTo::Session, empty_read())
        } else {
            self.write_is_deferred = false;
            self.connection.send(ReplyTo::Session, empty_write())
        }
    }

    /// Sends what is due. It comes after the claims and queues have advanced.
    pub fn advance(&mut self) {
        let now = self.connection.now;
        if std::mem::take(&mut self.was_answered) && self.connection.up && self.connection.is_idle() {
            self.stall.caught_up(now);
        }
        if self.stall.take_due(self.granted_timeout, now) {
            self.connection.abandon_session();
        }
        if self.connection.up && self.connection.send_renewals().is_some() {
            self.write_is_deferred = false;
        }
        let wants_lease = self.queues.take_turn_is_near() || !self.lease_users.is_empty();
        if self.connection.up && self.write_is_deferred && wants_lease {
            self.write_is_deferred = false;
            self.connection.send(ReplyTo::Session, empty_write());
        }
        match self.step {
            SessionStep::Resumed { sweep_at } if sweep_at <= now => {
                // Unlike a sync, a write is ordered behind all that the old connection got accepted.
                self.connection.send(ReplyTo::Session, empty_write());
                self.step = SessionStep::Sweeping(self.connection.send(ReplyTo::Session, Request::Ephemerals));
            }
            SessionStep::Resting { until } if until <= now => {
                self.step =
                    SessionStep::Syncing { id: self.connection.send(ReplyTo::Session, Request::Sync), began: now };
                self.definitions.refresh(&mut self.connection);
                self.queues.delete_expired_marks(&mut self.connection);
                self.leftovers.retry(&mut self.connection);
            }
            _ => {}
        }
        self.connection.flush();
    }

    /// When `advance` is next needed.
    pub fn deadline(&self) -> Option<Time> {
        let next_step = match self.step {
            SessionStep::Resumed { sweep_at: at } | SessionStep::Resting { until: at } => Some(at),
            _ => None,
        };
        let lease_in_use = self.term.is_some() && !self.lease_users.is_empty();
        let lapse = if lease_in_use { Some(self.connection.lease.until()) } else { None };
        [next_step, lapse, self.stall.deadline(self.granted_timeout), self.queues.deadline()]
            .into_iter()
            .flatten()
            .min()
    }
}
