//! When to give up on a session that a bad link keeps alive, but does not let us use.
//!
//! Every packet that reaches a server extends the session, a bare attempt at resuming it included. So a slow, lossy,
//! one-way or flapping link can keep our nodes in everyone's way for ever, while we can neither prove nor delete them.
//!
//! ```text
//!                       a timeout passes, connected
//!  ┌─► Caught up ───────────────────────────────────────────────────► Abandoned
//!  │       │ a timeout passes, offline                                   ▲
//!  │       ▼                                                             │ a third of a timeout passes
//!  │    Stalled ── a new session works, so the old one is resumed ─► Last chance
//!  └─────────────────────────── every request is answered ───────────────┘
//! ```
//!
//! While offline we cannot tell a bad link from an ensemble that is down. A stalled session is therefore only left
//! alone. If the link is at fault, it expires. If the ensemble was down, it is still there afterwards, with its places
//! in the queues.

use std::time::Duration;

use crate::Time;

#[derive(Default)]
pub struct StallTimer {
    /// When ZooKeeper had last answered all that we needed of it.
    caught_up_at: Time,
    last_chance_until: Option<Time>,
    connected: bool,
    /// How many rounds have ended on this connection.
    rounds: u32,
    abandoned: bool,
}

impl StallTimer {
    pub fn connected(&mut self, resumed: bool, timeout: Duration, now: Time) {
        self.connected = true;
        self.rounds = 0;
        self.abandoned = false;
        let time_to_catch_up = now + timeout / 3;
        if !resumed {
            self.caught_up(now);
        } else if self.caught_up_at + timeout < time_to_catch_up {
            self.last_chance_until.get_or_insert(time_to_catch_up);
        }
    }

    pub fn disconnected(&mut self) {
        self.connected = false;
    }

    pub fn expired(&mut self) {
        *self = StallTimer::default();
    }

    /// No request is waiting for an answer.
    pub fn caught_up(&mut self, now: Time) {
        self.caught_up_at = now;
        self.last_chance_until = None;
    }

    /// A busy connection always has some request waiting. Two rounds are four round trips, in which a claim reads its
    /// definition and its queue again, and acts on them.
    pub fn round_ended(&mut self, now: Time) {
        self.rounds = self.rounds.saturating_add(1);
        if self.rounds >= 2 {
            self.caught_up(now);
        }
    }

    /// The session is not given up for its silence before this.
    pub fn stalls_at(&self, timeout: Duration) -> Time {
        self.caught_up_at + timeout
    }

    pub fn resume_until(&self, timeout: Duration) -> Time {
        self.last_chance_until.unwrap_or(self.stalls_at(timeout))
    }

    /// When the session is to be abandoned, unless it catches up first.
    pub fn deadline(&self, timeout: Duration) -> Option<Time> {
        if self.abandoned {
            None
        } else if self.last_chance_until.is_some() {
            self.last_chance_until
        } else if self.connected {
            Some(self.caught_up_at + timeout)
        } else {
            None
        }
    }

    /// Whether to abandon the session now. It says so once.
    pub fn take_due(&mut self, timeout: Duration, now: Time) -> bool {
        let due = self.deadline(timeout).is_some_and(|deadline| deadline <= now);
        self.abandoned |= due;
        due
    }
}
