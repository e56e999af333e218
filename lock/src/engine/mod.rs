//! The lock algorithm, with no I/O and no clock.
//!
//! A driver makes any number of calls, then calls `advance`, carries out `take_actions`, and sleeps until `deadline`.
//! Grants happen only in `advance`, so every event that was handled before it is taken into account.
//!
//! ```text
//!  Engine ─┬─ Claim, one for each contender ── Join, then OwnNode, then Leave; Promises
//!          ├─ History: how far ZooKeeper's data has come
//!          └─ Session, one for each timeout ─┬─ Connection: requests in flight, the Lease, Renewals and the MarkCache
//!                                            ├─ DefinitionCache, one for each lock
//!                                            └─ QueueWatch, one for each queue, shared by its claims
//! ```
//!
//! One grant, from start to end:
//!
//! 1. `open` adds a `Claim`, and its session reads and watches the lock's definition, unless the data is old.
//! 2. `Join` makes an ephemeral sequential node. The transaction that made it gives the fencing token and, like any
//!    write that succeeds, proves the lease.
//! 3. The `QueueWatch` lists the queue, right behind that create, and watches the nearest blockers until it finds the
//!    node `Clear`. A node that made its key's directory has nobody ahead, and needs no listing.
//! 4. The claim is granted if enough of the session's `Lease` is left. `try_to_grant` lists every condition.
//! 5. `promise` lets a caller work until some time within that lease, which the session's rounds keep extending.
//! 6. `close`, `pause` or `step_down` stops new promises. When the old ones are over, `Leave` deletes the node.
//!
//! A holder that allows a [takeover](crate::takeover) also keeps its promises within its `Renewals`. If those stop, its
//! successor's `QueueWatch` deletes its node.

mod claim;
mod connection;
mod events;
mod history;
mod leftovers;
mod mark_cache;
mod protocol;
mod queue_watch;
mod renewals;
mod scheduling;
mod session;
mod shared_release;
mod view;
mod window;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use claim::Claim;
pub use claim::Promisee;
use connection::Connection;
use history::History;
pub use history::{Known, Point};
pub use protocol::*;
use session::Session;
pub use view::{ClaimSpec, State, View};

use crate::definition::DEFAULT_TIMEOUT;
use crate::node::NodeData;
use crate::{Access, Definition, LockPath, Problem, Time, Token};

/// A claim, and what the engine keeps about it.
struct Slot {
    claim: Claim,
    session: SessionId,
    /// Its entry in `timers`.
    wake: Option<Time>,
    /// What its caller was last shown.
    view: View,
}

/// All the contenders of one process, and the ZooKeeper sessions that they need.
pub struct Engine {
    who: NodeData,
    /// Numbers the nodes.
    serial: u64,
    /// Numbers the claims and the sessions.
    last_id: u64,
    history: History,
    sessions: BTreeMap<SessionId, Session>,
    slots: BTreeMap<ClaimId, Slot>,
    /// The claims that must advance.
    dirty: BTreeSet<ClaimId>,
    timers: BTreeSet<(Time, ClaimId)>,
    actions: Vec<Action>,
    now: Time,
}

impl Engine {
    /// `seed` must be random: it keeps this process's node names apart from all others.
    pub fn new(who: NodeData, seed: u64, now: Time) -> Engine {
        let mut engine = Engine {
            who,
            serial: seed,
            last_id: 0,
            history: History::default(),
            sessions: BTreeMap::new(),
            slots: BTreeMap::new(),
            dirty: BTreeSet::new(),
            timers: BTreeSet::new(),
            actions: Vec::new(),
            now,
        };
        engine.session_with(DEFAULT_TIMEOUT);
        engine
    }

    /// Adds a contender. A paused one reads its definition, and stays out of the queue.
    pub fn open(&mut self, spec: ClaimSpec, paused: Option<Problem>, now: Time) -> ClaimId {
        self.set_time(now);
        self.last_id += 1;
        let id = ClaimId(self.last_id);
        // Any session can read the definition. The claim moves if that turns out to ask for another timeout.
        let has_the_timeout = |session: &Session| {
            session.definitions.get(&spec.lock).and_then(|cache| cache.timeout()) == Some(session.timeout)
        };
        let (&session_id, session) = self
            .sessions
            .iter_mut()
            .max_by_key(|(_, session)| (has_the_timeout(session), session.connection.up))
            .expect("one is always kept");
        session.definitions.add_user(&spec.lock, id, &mut session.connection);
        let claim = Claim::new(id, spec, &self.who, paused);
        self.slots
            .insert(id, Slot { view: claim.view(session, &self.history), claim, session: session_id, wake: None });
        self.dirty.insert(id);
        id
    }

    /// With a reason, the claim drains and stays out of the queue. With none, it contends.
    pub fn pause(&mut self, id: ClaimId, why: Option<Problem>) {
        self.change(id, |claim, connection| {
            if claim.closed {
                return;
            }
            if let Some(why) = &why {
                claim.give_up(why.clone(), connection);
            }
            claim.paused = why;
        });
    }

    /// Drains the claim, then forgets it.
    pub fn close(&mut self, id: ClaimId, why: Problem) {
        self.pause(id, Some(why));
        self.change(id, |claim, _| claim.closed = true);
    }

    /// Closes every claim.
    pub fn close_all(&mut self, why: &Problem) {
        for id in self.slots.keys().copied().collect::<Vec<_>>() {
            self.close(id, why.clone());
        }
    }

    /// Drains the claim, and sends it to the back of the queue.
    pub fn step_down(&mut self, id: ClaimId, why: Problem) {
        self.change(id, |claim, connection| claim.give_up(why, connection));
    }

    /// Turns a holding writer into a reader. Its view's access says when that is done.
    pub fn downgrade(&mut self, id: ClaimId) {
        self.change(id, |claim, _| claim.spec.access = Access::Read);
    }

    /// Watches the claim's node from now on, so that its deletion is heard of before any later reply on its session.
    /// If the watch has yet to be asked for, a waiter is not granted until it is answered.
    pub fn watch_now(&mut self, id: ClaimId) {
        self.change(id, |claim, _| claim.watch_now());
    }

    /// This promisee has stopped work, so what it was promised no longer delays a release.
    pub fn hand_back(&mut self, id: ClaimId, promisee: u64) {
        self.change(id, |claim, _| {
            claim.promises.hand_back(promisee);
            claim.graces.forget(promisee);
        });
    }

    /// Lets this promisee's promises be renewed for up to `grace` after a planned stop has begun. It lasts until the
    /// promisee hands back.
    pub fn allow_grace(&mut self, id: ClaimId, promisee: u64, grace: Duration) {
        self.change(id, |claim, _| claim.graces.allow(promisee, grace));
    }

    /// Promises that nobody else is granted the lock before the returned time, which is at most `longest` away.
    /// It rests on the lease, and on nobody else deleting the claim's node.
    pub fn promise(&mut self, id: ClaimId, to: Promisee, longest: Duration, now: Time) -> Option<Time> {
        self.advance(now);
        let slot = self.slots.get_mut(&id)?;
        slot.claim.promise(to, longest, &self.sessions[&slot.session].connection)
    }

    /// Tokens are known from elsewhere to have reached `floor`. It replaces the last one, and counts from the next
    /// connection or, on one with old data, from the next check.
    pub fn set_floor(&mut self, floor: Option<Token>) {
        self.history.set_floor(floor);
    }

    /// What is known now of ZooKeeper's history, for `vouch`.
    pub fn known(&self) -> Known {
        self.history.known()
    }

    /// Whether to believe what an onlooker has read of a lock on this session, behind a write that it sent when `known`
    /// was current, and that has `found` this place.
    pub fn vouch(
        &mut self,
        id: SessionId,
        known: Known,
        found: Point,
        (lock, definition): (&LockPath, &Definition),
        now: Time,
    ) -> Result<(), Problem> {
        let session = self.sessions.get_mut(&id).ok_or_else(session::connecting)?;
        let verdict = session.continuity.check(&mut self.history, known, found, definition, now);
        verdict.inspect_err(|_| self.actions.push(Action::ReadFloor))?;
        self.history.note_timeout(lock, definition.session_timeout, now);
        self.history.unsettled_until(lock, now).map_or(Ok(()), |_| Err(history::settling()))
    }

    /// When the last promise that has been made ends.
    pub fn promised_until(&self) -> Time {
        self.slots.values().map(|slot| slot.claim.promises.end()).max().unwrap_or_default()
    }

    /// As of the last `advance`. None once a closed claim has left the queue.
    pub fn view(&self, id: ClaimId) -> Option<&View> {
        self.slots.get(&id).map(|slot| &slot.view)
    }

    /// Every claim's lock and view, as of the last `advance`.
    pub fn views(&self) -> impl ExactSizeIterator<Item = (&LockPath, &View)> {
        self.slots.values().map(|slot| (&slot.claim.spec.lock, &slot.view))
    }

    /// A session that is up, else why there is none.
    pub fn any_session(&self) -> Result<SessionId, Problem> {
        match self.sessions.iter().find(|(_, session)| session.connection.up) {
            Some((id, _)) => Ok(*id),
            None => Err(self.sessions.values().find_map(Session::outage).unwrap_or_else(session::connecting)),
        }
    }

    /// Until when the driver may try to resume this session, now that its connection is lost.
    ///
    /// Each try can keep the session alive, even if no answer comes. So from then on the driver must first show that the
    /// link works, by opening a new session and closing it. It then has a third of a timeout to resume the old one, and
    /// otherwise reports it `Expired`.
    pub fn resume_until(&self, id: SessionId) -> Option<Time> {
        self.sessions.get(&id).map(Session::resume_until)
    }

    /// Whether any claim on this session holds its lock or is releasing it, as of the last `advance`.
    pub fn holds_a_lock(&self, id: SessionId) -> bool {
        self.slots.values().any(|slot| slot.session == id && matches!(slot.view.state, State::Held | State::Releasing))
    }

    /// Whether this session's lease has run out, and with it every promise. Only then may an abandoned session be closed.
    pub fn lease_has_lapsed(&self, id: SessionId, now: Time) -> bool {
        self.sessions.get(&id).is_some_and(|session| session.connection.lease.term(now).is_none())
    }

    /// What the driver must do, in order.
    pub fn take_actions(&mut self) -> Vec<Action> {
        let mut actions = Vec::new();
        for session in self.sessions.values_mut() {
            actions.append(&mut session.connection.actions);
        }
        actions.append(&mut self.actions);
        actions
    }

    fn change(&mut self, id: ClaimId, change: impl FnOnce(&mut Claim, &mut Connection)) {
        if let Some(slot) = self.slots.get_mut(&id) {
            change(&mut slot.claim, &mut self.sessions.get_mut(&slot.session).expect("in use").connection);
            self.dirty.insert(id);
        }
    }

    fn tell(&mut self, id: ClaimId, input: claim::Input) {
        self.change(id, |claim, _| claim.inbox.push(input));
    }

    fn set_time(&mut self, now: Time) {
        self.now = self.now.max(now);
        for session in self.sessions.values_mut() {
            session.connection.now = self.now;
            session.connection.known = self.history.known();
        }
    }

    /// The session with this timeout, which is opened if there is none.
    fn session_with(&mut self, timeout: Duration) -> SessionId {
        if let Some((id, _)) = self.sessions.iter().find(|(_, session)| session.timeout == timeout) {
            return *id;
        }
        self.last_id += 1;
        let id = SessionId(self.last_id);
        self.sessions.insert(id, Session::new(id, timeout, self.now));
        self.actions.push(Action::Open(id, timeout));
        id
    }
}
