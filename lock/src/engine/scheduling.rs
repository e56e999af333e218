//! Advancing whatever has something to do, until nothing has.

use std::time::Duration;

use super::Engine;
use super::claim::{Input, Next};
use super::protocol::{Action, ClaimId};
use super::session::Session;
use crate::Time;

impl Engine {
    /// Acts on all the calls and events so far, and on the timers that are due.
    pub fn advance(&mut self, now: Time) {
        self.set_time(now);
        for session in self.sessions.values_mut() {
            if session.term_changed() {
                self.dirty.extend(&session.lease_users);
            }
        }
        self.dirty.extend(self.timers.iter().take_while(|(at, _)| *at <= self.now).map(|(_, id)| id));
        // Claims go first, so that a queue knows of every node that has come or gone before it gives a verdict.
        loop {
            while let Some(id) = self.dirty.pop_first() {
                self.advance_claim(id);
            }
            self.advance_queues();
            if self.dirty.is_empty() {
                break;
            }
        }
        self.sessions.values_mut().for_each(Session::advance);
        self.close_unused_sessions();
    }

    /// When `advance` is next needed, if nothing else happens.
    pub fn deadline(&self) -> Option<Time> {
        let next_timer = self.timers.first().map(|(at, _)| *at);
        self.sessions.values().filter_map(Session::deadline).chain(next_timer).min()
    }

    fn advance_claim(&mut self, id: ClaimId) {
        let Some(slot) = self.slots.get_mut(&id) else { return };
        let session = self.sessions.get_mut(&slot.session).expect("in use");
        if let Some(at) = slot.wake.take() {
            self.timers.remove(&(at, id));
        }
        let next = slot.claim.advance(session, &self.history, &mut self.serial);
        if slot.claim.needs_lease() {
            session.lease_users.insert(id);
        } else {
            session.lease_users.remove(&id);
        }
        match next {
            Next::Wait(wake) => {
                slot.wake = wake;
                if let Some(at) = wake {
                    self.timers.insert((at, id));
                }
                let view = slot.claim.view(session, &self.history);
                if view != slot.view {
                    slot.view = view;
                    self.actions.push(Action::Changed(id));
                }
            }
            Next::Remove => {
                session.definitions.remove_user(&slot.claim.spec.lock, id, &mut session.connection);
                self.slots.remove(&id);
                self.actions.push(Action::Changed(id));
            }
            Next::Move(timeout) => {
                session.definitions.remove_user(&slot.claim.spec.lock, id, &mut session.connection);
                self.move_claim(id, timeout);
            }
        }
    }

    fn move_claim(&mut self, id: ClaimId, timeout: Duration) {
        let next_session = self.session_with(timeout);
        let slot = self.slots.get_mut(&id).expect("it has just advanced");
        let Session { definitions, connection, .. } = self.sessions.get_mut(&next_session).expect("just found");
        let lock = &slot.claim.spec.lock;
        // Two copies that disagree would send the claim back and forth.
        if definitions.get(lock).is_some_and(|cache| cache.fresh && cache.timeout() != Some(timeout)) {
            definitions.read_again(lock, connection);
        }
        definitions.add_user(lock, id, connection);
        slot.session = next_session;
        self.dirty.insert(id);
    }

    fn advance_queues(&mut self) {
        let mut changes = Vec::new();
        for session in self.sessions.values_mut() {
            changes.append(&mut session.queues.advance(&mut session.connection));
        }
        for (claim, turn) in changes {
            self.tell(claim, Input::Turn(turn));
        }
    }

    /// Closing a session deletes its nodes only if it is connected. The last one stays, for the next claim.
    fn close_unused_sessions(&mut self) {
        let is_unused = |session: &Session| session.definitions.is_empty() && session.connection.up;
        while self.sessions.len() > 1
            && let Some((&id, _)) = self.sessions.iter().find(|(_, session)| is_unused(session))
        {
            let mut session = self.sessions.remove(&id).expect("just found");
            self.actions.append(&mut session.connection.actions);
            self.actions.push(Action::Close(id));
        }
    }
}
