//! How a waiter gets past a silent holder as soon as its last promise is over, without waiting for its session to expire.
//!
//! A holder agrees to that by making a *renewal node*, which declares a period D, and it writes to that node in each
//! round. Nothing else is ever deleted by a waiter: no other waiter, and no holder that has no such node.
//!
//! ```text
//!  holder:  sends version v ├────────── may promise for 0.99 D ──────────┤
//!  waiter:        reads version v ├──────────── waits 1.01 D ───────────────┤ deletes both nodes if it is still v
//! ```
//!
//! The waiter read v after it was sent, so every promise that rests on v or an earlier version is over by then, even if
//! one clock is 1% slow and the other 1% fast. ZooKeeper orders the delete and the next renewal, so one of them fails. A
//! stale read only makes the delete fail.
//!
//! The renewal node stands apart from the queue, so its writes wake nobody who watches the holder's own node, and leave
//! that node's data alone.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Time;
use crate::lease::{IN_TRANSIT, on_our_clock};

/// The data of a renewal node.
#[derive(Debug, Serialize, Deserialize)]
pub struct Renewal {
    #[serde(rename = "takeoverMs")]
    period_ms: u32,
    /// When it was sent, on the holder's clock. It tells two renewals apart that have one version, after a loss of data.
    at: u64,
}

impl Renewal {
    /// A renewal that is sent now.
    pub fn new(period: Duration, now: Time) -> Renewal {
        Renewal { period_ms: period.as_millis().try_into().unwrap_or(u32::MAX), at: now.as_millis() }
    }

    /// None for data that declares no period.
    pub fn decode(bytes: &[u8]) -> Option<Renewal> {
        serde_json::from_slice(bytes).ok()
    }

    /// The data of the node.
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("it is plain data")
    }

    fn period(&self) -> Duration {
        Duration::from_millis(self.period_ms.into())
    }

    /// For its holder: until when it may promise, once this renewal has succeeded.
    pub fn backs_promises_until(&self) -> Time {
        Time::from_millis(self.at) + on_our_clock(self.period())
    }

    /// For a waiter that first read it then: when those promises are over.
    pub fn allows_takeover_at(&self, read_at: Time) -> Time {
        read_at + self.period() + self.period() / 100 + IN_TRANSIT
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_never_changes() {
        let renewal = Renewal::new(Duration::from_millis(6500), Time::from_millis(70));
        assert_eq!(renewal.encode(), br#"{"takeoverMs":6500,"at":70}"#);
        assert!(Renewal::decode(br#"{"at":70}"#).is_none());
    }

    #[test]
    fn each_side_leaves_one_percent_for_its_own_clock() {
        let renewal = Renewal::decode(br#"{"takeoverMs":6500,"at":1000}"#).unwrap();
        assert_eq!(renewal.backs_promises_until(), Time::from_millis(1000 + 6435));
        assert_eq!(renewal.allows_takeover_at(Time::from_millis(50)), Time::from_millis(50 + 6565 + 20));
    }
}
