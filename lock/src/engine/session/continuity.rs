//! Whether each of a session's connections leads to the history that the last one did.
//!
//! A later election can lift old data's tokens above all that are known, and so can enough writes. What then remains are
//! these *signs of loss*, none of which an election, an outage or an expiry gives by itself:
//!
//! - the session is gone, and there is another leader or another root;
//! - the session is gone before it could have expired;
//! - the resumed session lacks a node, or has one that was deleted;
//! - a definition is older than it was.

use crate::engine::history::{History, Known, Point};
use crate::{Definition, Problem, Time};

#[derive(Default)]
pub struct Continuity {
    connected_at: Time,
    /// What the last check found.
    last: Option<Point>,
    /// The session has been replaced since then.
    was_replaced: bool,
}

impl Continuity {
    pub fn connected(&mut self, now: Time) {
        self.connected_at = now;
    }

    pub fn expired(&mut self) {
        self.was_replaced = true;
    }

    /// Reports a sign of loss on this connection, and returns when the connection was made.
    pub fn broken(&self, history: &mut History) -> Time {
        history.may_have_lost(self.connected_at);
        self.connected_at
    }

    /// As `History::check`, for a write on this session.
    pub fn check(
        &mut self,
        history: &mut History,
        known: Known,
        found: Point,
        definition: &Definition,
        now: Time,
    ) -> Result<(), Problem> {
        let has_another_leader = self.last.replace(found).is_some_and(|last| !last.has_the_leader_of(found));
        let verdict = history.check(known, found, definition, now);
        if (std::mem::take(&mut self.was_replaced) && has_another_leader) || verdict.is_err() {
            self.broken(history);
        }
        verdict
    }
}
