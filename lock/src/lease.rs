//! How long a session provably cannot expire.
//!
//! Any request *touches* its session: it restarts the session's timeout on the server that we talk to. But only
//! ZooKeeper's leader expires sessions, and it hears of a follower's touches only when it pings that follower, twice a
//! tick. So an answered request proves nothing, and neither does a committed write. Three requests do:
//!
//! 1. any request, as the touch;
//! 2. a `sync`, sent long enough after that answer for a ping to have been queued ahead of its own answer;
//! 3. a write, sent after that answer, that succeeds. It reaches the leader behind the reply to that ping, and shows
//!    that the leader still had a quorum.
//!
//! The session then lives until a full timeout after the first was sent. Connecting touches the leader directly, and so
//! stands for the first two.
//!
//! The engine sends *rounds* of a `sync` and one more request, and a proof spans several of them. One round is step 1,
//! with two touches since a follower can lose one. The first round that begins a ping gap later is steps 2 and 3.
//!
//! ```text
//!  round A      round      round      round B
//!  sync, write ─────────────────────► sync, write
//!  │          └──── a ping gap ──────┘          └─ proves A
//!  └──────────────────────── the timeout ───────────────────────► the lease's end
//! ```

use std::collections::VecDeque;
use std::time::Duration;

use crate::Time;

/// A promisee that dates a promise from when it arrived believes in it a little longer than we do.
pub const IN_TRANSIT: Duration = Duration::from_millis(20);

/// What a write will prove if it succeeds.
#[derive(Clone, Copy, Debug)]
pub struct Proof {
    touched: Time,
    sent: Time,
}

/// An unbroken stretch of lease. A grant ends with the term in which it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Term(u64);

/// One session's lease. Each round calls `synced` and then `round_ended`. Any write takes a `proof` as it is sent, and
/// gives that to `written` if it succeeds.
#[derive(Debug, Default)]
pub struct Lease {
    /// What the server granted on this connection.
    timeout: Duration,
    /// When recent rounds began and ended, oldest first.
    rounds: VecDeque<(Time, Time)>,
    /// The latest touch that is known to be on its way to the leader.
    touched: Time,
    until: Time,
    term: Term,
}

/// Leaves 1% for our clock running slower than the servers'.
pub(crate) fn on_our_clock(span: Duration) -> Duration {
    span - span / 100
}

impl Lease {
    /// A handshake that began at `asked_at` has opened or resumed the session, with this timeout.
    pub fn connected(&mut self, asked_at: Time, timeout: Duration) {
        // A server that grants less than the last one did has shortened the session.
        self.until = self.until.min(asked_at + on_our_clock(timeout));
        self.timeout = timeout;
        self.touched = asked_at;
        self.rounds.clear();
    }

    /// The session is over, and so is the term.
    pub fn expired(&mut self) {
        *self = Lease { term: Term(self.term.0 + 1), ..Lease::default() };
    }

    /// How long a touch may wait for the leader's ping: half a tick, which is at most a quarter of any timeout that
    /// a server grants by default, and an allowance for a late ping.
    fn ping_gap(&self) -> Duration {
        self.timeout / 4 + (self.timeout / 4).min(Duration::from_secs(1))
    }

    /// The pause between rounds. Three make a ping gap, so each round can prove the third before it.
    pub fn pause(&self) -> Duration {
        self.ping_gap() / 3 + Duration::from_millis(1)
    }

    /// The most that a round can prove, from its write. A takeover with this period thus shortens no steady lease.
    pub fn takeover_period(&self) -> Duration {
        self.timeout - self.ping_gap()
    }

    /// A `sync` that was sent at `sent` has been answered.
    pub fn synced(&mut self, sent: Time) {
        while let Some(&(began, ended)) = self.rounds.front()
            && ended + self.ping_gap() <= sent
        {
            self.touched = began;
            self.rounds.pop_front();
        }
    }

    /// Both requests of the round that `began` then have been answered.
    pub fn round_ended(&mut self, began: Time, now: Time) {
        self.rounds.push_back((began, now));
    }

    /// What a write that is sent now will prove.
    pub fn proof(&self, now: Time) -> Proof {
        Proof { touched: self.touched, sent: now }
    }

    /// Whether a write sent now would prove no more.
    pub fn is_latest(&self, proof: Proof) -> bool {
        proof.touched == self.touched
    }

    /// Whether the lease already lasts as long as any write sent now could make it.
    pub fn is_fully_proved(&self) -> bool {
        self.until >= self.expected_until()
    }

    /// What a write sent now could prove. A live session lasts until then, unless its leader is deposed.
    pub fn expected_until(&self) -> Time {
        self.touched + on_our_clock(self.timeout)
    }

    /// A write succeeded. `cap` bounds the lease from that write, for locks whose timeout is now below the session's.
    /// Returns whether the lease grew.
    pub fn written(&mut self, proof: Proof, cap: Duration, now: Time) -> bool {
        let until = (proof.touched + on_our_clock(self.timeout)).min(proof.sent + on_our_clock(cap));
        if until <= self.until {
            return false;
        }
        if now >= self.until {
            self.term.0 += 1;
        }
        self.until = until;
        true
    }

    /// Before this time the session cannot expire.
    pub fn until(&self) -> Time {
        self.until
    }

    /// The current term, if the lease still runs at this time.
    pub fn term(&self, at: Time) -> Option<Term> {
        (at < self.until).then_some(self.term)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const T: Duration = Duration::from_secs(10);

    fn at(millis: u64) -> Time {
        Time::from_millis(millis)
    }

    fn connected() -> Lease {
        let mut lease = Lease::default();
        lease.connected(at(1000), T);
        lease
    }

    #[test]
    fn there_is_no_lease_without_a_write() {
        assert_eq!(connected().term(at(1001)), None);
    }

    #[test]
    fn a_write_proves_only_touches_that_a_ping_has_had_time_to_fetch() {
        let mut lease = connected();
        lease.round_ended(at(2000), at(2010));
        lease.synced(at(5509));
        lease.written(lease.proof(at(5520)), T, at(5530));
        assert_eq!(lease.until(), at(10_900));

        let before_the_sync = lease.proof(at(5540));
        lease.synced(at(5540));
        assert!(!lease.written(before_the_sync, T, at(5550)));
        assert!(lease.written(lease.proof(at(5550)), T, at(5560)));
        assert_eq!(lease.until(), at(11_900));
    }

    #[test]
    fn a_late_renewal_starts_a_new_term() {
        let mut lease = connected();
        lease.written(lease.proof(at(1000)), T, at(1010));
        let first = lease.term(at(1010));
        lease.connected(at(10_000), T);
        lease.written(lease.proof(at(10_010)), T, at(10_900));
        assert!(first.is_some() && lease.term(at(10_900)).is_some());
        assert_ne!(lease.term(at(10_900)), first);
    }

    #[test]
    fn an_expiry_ends_the_lease_and_its_term_for_good() {
        let mut lease = connected();
        lease.written(lease.proof(at(1000)), T, at(1010));
        let first = lease.term(at(1010));
        lease.expired();
        assert_eq!(lease.term(at(1020)), None);
        lease.connected(at(1030), T);
        lease.written(lease.proof(at(1030)), T, at(1040));
        assert!(lease.term(at(1040)).is_some_and(|term| Some(term) != first));
    }

    #[test]
    fn a_late_ping_is_allowed_a_second_or_a_quarter_of_the_timeout() {
        for (timeout, period, pause) in [(1200, 600, 201), (8000, 5000, 1001), (20_000, 14_000, 2001)] {
            let mut lease = Lease::default();
            lease.connected(at(0), Duration::from_millis(timeout));
            assert_eq!([lease.takeover_period(), lease.pause()], [period, pause].map(Duration::from_millis));
        }
    }

    #[test]
    fn a_proof_is_the_latest_until_a_sync_has_shown_a_newer_touch() {
        let mut lease = connected();
        let proof = lease.proof(at(1000));
        lease.written(proof, T, at(1010));
        lease.round_ended(at(2000), at(2010));
        assert!(lease.is_latest(proof) && lease.is_fully_proved());
        lease.synced(at(6000));
        assert!(!lease.is_latest(proof) && !lease.is_fully_proved());
    }
}
