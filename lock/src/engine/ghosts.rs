//! When the marks of vanished holders stop blocking.
//!
//! The delay runs from when anyone first saw the ghost, so that callers that only ever try once get through in the end.
//! It never runs longer than from this process's own first sighting, whatever the servers' clocks do.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Time;
use crate::mark::undated;

/// A listing that was under way when a ghost was deleted still shows it, and must not restart its delay.
const REMEMBERED: Duration = Duration::from_secs(30);

/// A reading of the servers' clock, taken between two moments of ours. Both estimates allow for 1% of drift and for
/// rounding, and err towards a longer delay.
#[derive(Clone, Copy)]
pub struct ServerClock {
    pub ms: i64,
    pub after: Time,
    pub before: Time,
}

impl ServerClock {
    /// The most that it can show now.
    pub fn latest(self, now: Time) -> i64 {
        self.ms + (now - self.after).as_millis() as i64 * 100 / 99 + 3
    }

    /// The least time that can have passed since it showed `ms`.
    pub fn least_since(self, ms: i64, now: Time) -> Duration {
        let earliest = self.ms + (now - self.before).as_millis() as i64 * 99 / 100;
        Duration::from_millis(earliest.saturating_sub(ms).max(0) as u64)
    }
}

struct Ghost {
    /// As it was last listed.
    path: String,
    until: Time,
    deleted: bool,
}

/// By path, without the date.
#[derive(Default)]
pub struct Ghosts(BTreeMap<String, Ghost>);

impl Ghosts {
    /// The end of this ghost's delay: `until`, unless an earlier sighting gave an earlier one.
    pub fn seen(&mut self, path: &str, until: Time) -> Time {
        let new = || Ghost { path: path.into(), until, deleted: false };
        let ghost = self.0.entry(undated(path).0.into()).or_insert_with(new);
        *ghost = Ghost { until: ghost.until.min(until), deleted: ghost.deleted && ghost.path == path, ..new() };
        ghost.until
    }

    /// The marks whose delay is over, each once.
    pub fn take_due(&mut self, now: Time) -> Vec<String> {
        self.0.retain(|_, ghost| !ghost.deleted || now < ghost.until + REMEMBERED);
        let due = self.0.values_mut().filter(|ghost| ghost.until <= now && !ghost.deleted);
        due.map(|ghost| {
            ghost.deleted = true;
            ghost.path.clone()
        })
        .collect()
    }
}
