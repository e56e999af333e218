//! Whether ZooKeeper is behind what is known of it. Pure.

use zklock_lock::zk::{RootState, Witness};
use zklock_lock::{Epoch, Token};

use crate::identity::Moment;

/// How far ZooKeeper is known to have come.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    /// The last write of the witness.
    pub witnessed: Option<Moment>,
    /// The highest token.
    pub floor: Token,
}

impl Progress {
    /// How reading alone shows that the data is old, if it does.
    pub fn setback(&self, root: RootState, witness: Option<&Witness>) -> Option<&'static str> {
        if root.is_stale {
            return Some("its root is marked as stale");
        }
        let witnessed = self.witnessed?;
        if root.epoch == witnessed.epoch() {
            witness.is_none_or(|witness| witness.zxid < witnessed.zxid).then_some("it lacks a write that it once had")
        } else {
            (root.epoch.ctime_ms <= witnessed.epoch().ctime_ms).then_some("its root is older than one that was used")
        }
    }

    /// Whether a root that is made at this time of the servers' has only tokens above the floor.
    pub fn allows_root_at(&self, time_ms: i64) -> bool {
        Epoch { ctime_ms: time_ms, czxid: 0 }.token(0) > self.floor
    }

    /// The first second since 1970 at which one has, unless none ever has.
    pub fn first_second_for_root(&self, time_ms: i64) -> Option<i64> {
        let lead = (self.floor.0 >> 32) - (Epoch { ctime_ms: time_ms, czxid: 0 }.token(0).0 >> 32);
        Some(time_ms / 1000 + lead + 1).filter(|second| self.allows_root_at(second * 1000))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BORN: i64 = 1_800_000_000_000;
    const ROOT: Epoch = Epoch { ctime_ms: BORN, czxid: 2 };

    fn after(zxid: i64) -> Progress {
        let witnessed = Moment::new(ROOT, zxid);
        Progress { witnessed: Some(witnessed), floor: witnessed.token() }
    }

    #[test]
    fn an_older_witness_or_root_is_a_setback_and_a_later_one_is_not() {
        let is_behind = |epoch: Epoch, zxid: Option<i64>| {
            let witness = zxid.map(|zxid| Witness { cluster: None, zxid, version: 0 });
            after(10).setback(RootState { epoch, is_stale: false }, witness.as_ref()).is_some()
        };
        assert_eq!([None, Some(9), Some(10), Some(11)].map(|zxid| is_behind(ROOT, zxid)), [true, true, false, false]);
        assert!(is_behind(Epoch { ctime_ms: BORN - 1, ..ROOT }, Some(99 << 32)));
        assert!(!is_behind(Epoch { ctime_ms: BORN + 1, ..ROOT }, None));
    }

    #[test]
    fn a_new_root_waits_until_the_clock_has_made_up_for_the_elections() {
        let progress = after((5 << 32) + 10);
        assert!(!progress.allows_root_at(BORN + 5999) && progress.allows_root_at(BORN + 6000));
        assert_eq!(progress.first_second_for_root(BORN - 86_400_000), Some(BORN / 1000 + 6));
    }
}
