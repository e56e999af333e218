//! The lock algorithm, with no I/O and no clock.
//!
//! A driver makes any number of calls, then calls `advance`, carries out `take_actions`, and sleeps until `deadline`.
//! Grants happen only in `advance`, so every event that was fed before it is taken into account.

mod book;
mod claim;
mod entry;
mod exit;
mod ghosts;
mod look;
mod place;
mod promises;
mod protocol;
mod session;
mod view;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use claim::{Claim, Input, Next};
pub use promises::{IN_TRANSIT, Promisee};
pub use protocol::*;
use session::Session;
pub use view::{State, View, Want};
use wire::{Owner, Wire};

use crate::definition::DEFAULT_TIMEOUT;
use crate::node::Label;
use crate::{Access, LockPath, Problem, Time};

struct Slot {
    claim: Claim,
    session: SessionId,
    wake: Option<Time>,
    view: View,
}

pub struct Engine {
    who: Label,
    serial: u64,
    ids: u64,
    sessions: BTreeMap<SessionId, Session>,
    slots: BTreeMap<ClaimId, Slot>,
    dirty: BTreeSet<ClaimId>,
    timers: BTreeSet<(Time, ClaimId)>,
    actions: Vec<Action>,
    now: Time,
}

impl Engine {
    /// `seed` must be random: it keeps this process's node names apart from all others.
    pub fn new(who: Label, seed: u64, now: Time) -> Engine {
        let mut engine = Engine {
            who,
            serial: seed,
            ids: 0,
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
    pub fn open(&mut self, want: Want, paused: Option<Problem>, now: Time) -> ClaimId {
        self.set_time(now);
        self.ids += 1;
        let id = ClaimId(self.ids);
        let suits =
            |session: &Session| session.books.get(&want.lock).and_then(|book| book.timeout()) == Some(session.timeout);
        let (&session_id, session) = self
            .sessions
            .iter_mut()
            .max_by_key(|(_, session)| (suits(session), session.wire.up))
            .expect("one is always kept");
        session.enter(&want.lock, id);
        let claim = Claim::new(id, want, &self.who, paused);
        self.slots.insert(id, Slot { view: claim.view(session), claim, session: session_id, wake: None });
        self.dirty.insert(id);
        id
    }

    /// With a reason, the claim drains and stays out of the queue. With none, it contends.
    pub fn pause(&mut self, id: ClaimId, why: Option<Problem>) {
        self.change(id, |claim, wire| {
            if !claim.closed {
                why.iter().for_each(|why| claim.give_up(why.clone(), wire));
                claim.paused = why;
            }
        });
    }

    /// Drains the claim, then forgets it.
    pub fn close(&mut self, id: ClaimId, why: Problem) {
        self.pause(id, Some(why));
        self.change(id, |claim, _| claim.closed = true);
    }

    pub fn close_all(&mut self, why: &Problem) {
        for id in self.slots.keys().copied().collect::<Vec<_>>() {
            self.close(id, why.clone());
        }
    }

    /// Drains the claim, and sends it to the back of the queue.
    pub fn step_down(&mut self, id: ClaimId, why: Problem) {
        self.change(id, |claim, wire| claim.give_up(why, wire));
    }

    /// Turns a holding writer into a reader. Its view's access says when that is done.
    pub fn downgrade(&mut self, id: ClaimId) {
        self.change(id, |claim, _| claim.want.access = Access::Read);
    }

    /// Watches the claim's node from now on, so that its deletion is heard of before any later reply on its session.
    pub fn watch_now(&mut self, id: ClaimId) {
        self.change(id, |claim, _| claim.watch_now());
    }

    pub fn hand_back(&mut self, id: ClaimId, reader: u64) {
        self.change(id, |claim, _| claim.promises.hand_back(reader));
    }

    /// Promises that nobody else is granted the lock before the returned time, which is at most `longest` away.
    pub fn promise(&mut self, id: ClaimId, to: Promisee, longest: Duration, now: Time) -> Option<Time> {
        self.advance(now);
        let slot = self.slots.get_mut(&id)?;
        slot.claim.promise(to, longest, &self.sessions[&slot.session].wire)
    }

    /// When the last promise that has been made ends.
    pub fn promised_until(&self) -> Time {
        self.slots.values().map(|slot| slot.claim.promises.end()).max().unwrap_or_default()
    }

    /// As of the last `advance`. None once a closed claim has left the queue.
    pub fn view(&self, id: ClaimId) -> Option<&View> {
        self.slots.get(&id).map(|slot| &slot.view)
    }

    pub fn views(&self) -> impl ExactSizeIterator<Item = (&LockPath, &View)> {
        self.slots.values().map(|slot| (&slot.claim.want.lock, &slot.view))
    }

    /// A session that is up, else why there is none.
    pub fn any_session(&self) -> Result<SessionId, Problem> {
        let up = self.sessions.iter().find(|(_, session)| session.wire.up).map(|(id, _)| *id);
        up.ok_or_else(|| self.sessions.values().find_map(Session::outage).unwrap_or_else(session::connecting))
    }

    fn change(&mut self, id: ClaimId, change: impl FnOnce(&mut Claim, &mut Wire)) {
        if let Some(slot) = self.slots.get_mut(&id) {
            change(&mut slot.claim, &mut self.sessions.get_mut(&slot.session).expect("in use").wire);
            self.dirty.insert(id);
        }
    }

    fn set_time(&mut self, now: Time) {
        self.now = self.now.max(now);
        self.sessions.values_mut().for_each(|session| session.wire.now = self.now);
    }

    /// `now` must be read after the event happened.
    pub fn feed(&mut self, id: SessionId, event: Event, now: Time) {
        self.set_time(now);
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let input = match event {
            Event::Reply(request, reply) => return self.answered(id, request, reply),
            Event::Fired { id: request, deleted } => {
                return match session.wire.fired(request) {
                    Some(Owner::Book(lock)) => session.reread(&lock),
                    Some(Owner::Claim(claim)) => self.tell(claim, Input::Fired { id: request, deleted }),
                    _ => {}
                };
            }
            Event::Connected { asked_at, granted, resumed } => {
                session.connected(asked_at, granted, resumed);
                return self.dirty.extend(session.members());
            }
            Event::Disconnected(problem) => {
                session.disconnected(problem);
                || Input::Disconnected
            }
            Event::Expired => {
                session.disconnected(None);
                session.wire.lease.expired();
                self.actions.push(Action::Report(Report::SessionLost));
                (|| Input::Expired) as fn() -> Input
            }
        };
        for claim in session.members().collect::<Vec<_>>() {
            self.tell(claim, input());
        }
        // Nothing of the old connection may be left for the claims to act on once there is a new one.
        self.advance(now);
    }

    fn tell(&mut self, id: ClaimId, input: Input) {
        self.change(id, |claim, _| claim.inbox.push(input));
    }

    fn answered(&mut self, id: SessionId, request: RequestId, reply: Reply) {
        let session = self.sessions.get_mut(&id).expect("checked by the caller");
        let Some((owner, stamp)) = session.wire.answered(request, &reply) else { return };
        if stamp.is_some_and(|stamp| session.written(stamp)) {
            self.dirty.extend(&session.leased);
        }
        match owner {
            Owner::Nobody => {}
            Owner::Orphan(path, refusals) => session.wire.discarded(path, refusals, &reply),
            Owner::Claim(claim) => self.tell(claim, Input::Reply(request, reply)),
            Owner::Book(lock) => {
                if let Some(book) = session.books.get_mut(&lock)
                    && book.answered(&lock, request, reply)
                {
                    self.dirty.extend(&book.users);
                    session.books_changed();
                }
            }
            Owner::Session => {
                let Some(nodes) = session.answered(request, reply) else { return };
                // Whatever no claim knows of was made by a create whose reply was lost, or came back from a backup.
                let mut orphans: BTreeSet<String> = nodes.into_iter().collect();
                for claim in session.members().collect::<Vec<_>>() {
                    self.slots.get_mut(&claim).expect("a member").claim.resumed(&mut orphans, &mut session.wire);
                    self.dirty.insert(claim);
                }
                session.come_up();
                orphans.into_iter().for_each(|orphan| session.wire.discard(orphan));
            }
        }
    }

    pub fn advance(&mut self, now: Time) {
        self.set_time(now);
        for session in self.sessions.values_mut() {
            if session.term_changed() {
                self.dirty.extend(&session.leased);
            }
        }
        self.dirty.extend(self.timers.iter().take_while(|(at, _)| *at <= self.now).map(|(_, id)| id));
        while let Some(id) = self.dirty.pop_first() {
            self.advance_claim(id);
        }
        self.sessions.values_mut().for_each(Session::advance);
        // Closing a session deletes its nodes only if it is connected. The last one stays, for the next claim.
        while self.sessions.len() > 1
            && let Some((&id, _)) =
                self.sessions.iter().find(|(_, session)| session.books.is_empty() && session.wire.up)
        {
            self.actions.extend(self.sessions.remove(&id).into_iter().flat_map(|session| session.wire.actions));
            self.actions.push(Action::Close(id));
        }
    }

    fn advance_claim(&mut self, id: ClaimId) {
        let Some(slot) = self.slots.get_mut(&id) else { return };
        let session = self.sessions.get_mut(&slot.session).expect("in use");
        if let Some(at) = slot.wake.take() {
            self.timers.remove(&(at, id));
        }
        match slot.claim.advance(session, &mut self.serial) {
            Next::Wait(wake) => {
                slot.wake = wake;
                self.timers.extend(wake.map(|at| (at, id)));
                let _ = if slot.claim.wants_lease() { session.leased.insert(id) } else { session.leased.remove(&id) };
                let view = slot.claim.view(session);
                if view != slot.view {
                    slot.view = view;
                    self.actions.push(Action::Changed(id));
                }
            }
            Next::Remove => {
                session.exit(&slot.claim.want.lock, id);
                self.slots.remove(&id);
                self.actions.push(Action::Changed(id));
            }
            Next::Move(timeout) => {
                let lock = slot.claim.want.lock.clone();
                session.exit(&lock, id);
                let target = self.session_with(timeout);
                let session = self.sessions.get_mut(&target).expect("just found");
                // Two copies that disagree would send the claim back and forth.
                if session.books.get(&lock).is_some_and(|book| book.fresh && book.timeout() != Some(timeout)) {
                    session.reread(&lock);
                }
                session.enter(&lock, id);
                self.slots.get_mut(&id).expect("just seen").session = target;
                self.dirty.insert(id);
            }
        }
    }

    fn session_with(&mut self, timeout: Duration) -> SessionId {
        if let Some((id, _)) = self.sessions.iter().find(|(_, session)| session.timeout == timeout) {
            return *id;
        }
        self.ids += 1;
        let id = SessionId(self.ids);
        self.sessions.insert(id, Session::new(id, timeout, self.now));
        self.actions.push(Action::Open(id, timeout));
        id
    }

    pub fn take_actions(&mut self) -> Vec<Action> {
        let mut actions = Vec::new();
        self.sessions.values_mut().for_each(|session| actions.append(&mut session.wire.actions));
        actions.append(&mut self.actions);
        actions
    }

    /// When `advance` is next needed, if nothing else happens.
    pub fn deadline(&self) -> Option<Time> {
        self.sessions.values().filter_map(Session::deadline).chain(self.timers.first().map(|(at, _)| *at)).min()
    }
}
