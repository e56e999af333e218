//! When a command is signalled if its promise is not renewed. Times are milliseconds on the boot clock.

use serde::{Deserialize, Serialize};

use crate::client::answers::LockState;

/// The least time between TERM and KILL, and between KILL and the promise's end.
const LEAST_MARGIN_MS: u64 = 50;
/// Killing takes no longer under a long lease.
const MOST_KILL_MARGIN_MS: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schedule {
    pub term_at: u64,
    pub kill_at: u64,
    /// When `zklock run` stops relying on its guard, and does the killing itself.
    pub stand_in_at: u64,
}

impl Schedule {
    /// TERM with a fifth of the promise left, and KILL with a tenth.
    ///
    /// A healthy lease is renewed with about a third of the session timeout left, and no promise is longer than that
    /// timeout. So a fifth never touches a healthy holder, and leaves most of the lease for riding out an outage.
    pub fn of(answer: &LockState, now: u64) -> Option<Self> {
        let length = answer.valid_for_ms;
        // The first bound holds however late the event is read. The second holds if the sidecar's clock is offset.
        let end = answer.valid_until_boot_ms.filter(|_| answer.held)?.min(now.saturating_add(length));
        let kill_margin = (length / 10).clamp(LEAST_MARGIN_MS, MOST_KILL_MARGIN_MS);
        Some(Self {
            term_at: end.saturating_sub((length / 5).max(2 * LEAST_MARGIN_MS)),
            kill_at: end.saturating_sub(kill_margin),
            stand_in_at: end.saturating_sub(kill_margin / 2),
        })
    }

    pub fn no_later_than(self, other: Self) -> Self {
        Self {
            term_at: self.term_at.min(other.term_at),
            kill_at: self.kill_at.min(other.kill_at),
            stand_in_at: self.stand_in_at.min(other.stand_in_at),
        }
    }

    /// TERM now, and KILL when it was due anyway.
    pub fn draining(self, now: u64) -> Self {
        Self { term_at: self.term_at.min(now), ..self }
    }

    /// TERM now, and KILL a moment later: another holder may be at work already.
    pub fn broken(self, now: u64) -> Self {
        Self {
            term_at: self.term_at.min(now),
            kill_at: self.kill_at.min(now + LEAST_MARGIN_MS),
            stand_in_at: self.stand_in_at.min(now + 2 * LEAST_MARGIN_MS),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn promise(valid_for_ms: u64, end: u64) -> LockState {
        LockState { held: true, valid_for_ms, valid_until_boot_ms: Some(end), ..LockState::default() }
    }

    #[test]
    fn an_event_that_is_read_late_is_dated_by_its_own_end() {
        let schedule = Schedule::of(&promise(2000, 12_000), 60_000);
        assert_eq!(schedule, Some(Schedule { term_at: 11_600, kill_at: 11_800, stand_in_at: 11_900 }));
    }

    #[test]
    fn a_lock_that_is_not_held_allows_nothing() {
        assert_eq!(Schedule::of(&LockState { held: false, ..promise(2000, 12_000) }, 10_000), None);
    }

    proptest! {
        #[test]
        fn term_comes_before_kill_and_kill_before_the_end(
            length in 0..3_600_000u64,
            end in 3_600_000..10_000_000u64,
            now in 1000..10_000_000u64,
        ) {
            let Schedule { term_at, kill_at, stand_in_at } = Schedule::of(&promise(length, end), now).unwrap();
            prop_assert!(term_at < kill_at && kill_at < stand_in_at && stand_in_at < end.min(now + length));
        }
    }
}
