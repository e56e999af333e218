//! How far ZooKeeper's history has come, as far as this process knows, and what follows if it goes back.
//!
//! Old data can return: from a backup, from a server that was away, or from one that lags and is joined by an empty
//! one. Servers drop their clients whenever they take other data, so each connection is checked once, with a write that
//! tells its zxid. No definition is used on it before that.
//!
//! | Finding | Means | So |
//! |---|---|---|
//! | The zxid gives no token above all that are known | Tokens would fall | `StaleData`, until there is a new root |
//! | A *sign of loss*: see `Continuity` | A holder's node may be missing while its promise runs | `Settling`, for a timeout |
//!
//! One timeout is enough, because a lease rests on a write, and the lost history made its last before we met this one.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::{Definition, Epoch, LockPath, Phase, Problem, Reason, Time, Token};

/// How long an operator is given to replace a root that has gone back. It follows the tokens of all contenders, so if it
/// keeps the root, to be above what is known here is enough.
const OPERATOR_PATIENCE: Duration = Duration::from_secs(30);

/// A transaction, and the root that stood then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    /// The root.
    pub epoch: Epoch,
    /// The transaction.
    pub zxid: i64,
}

impl Point {
    fn token(self) -> Token {
        self.epoch.token(self.zxid)
    }

    /// Counts the ensemble's leaders. A standalone server has none.
    fn election(self) -> i64 {
        self.zxid >> 32
    }

    pub(super) fn has_the_leader_of(self, other: Point) -> bool {
        self.epoch == other.epoch && self.election() == other.election()
    }
}

/// What was known at some moment. A write that is sent later must come after all of it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Known {
    seen: Option<Point>,
    floor: Option<Token>,
}

/// A lock's timeouts.
struct Timeouts {
    latest: Duration,
    /// A longer one, and when it was found to have been lowered. A holder that has not heard still promises by it.
    earlier: Option<(Duration, Time)>,
}

#[derive(Default)]
pub struct History {
    known: Known,
    /// The furthest point that was seen under a root that then went back, and when it did.
    setback: Option<(Point, Time)>,
    /// When ZooKeeper was reached with the last sign of loss.
    lost_before: Option<Time>,
    /// The root that was last found, and when it was first, if it replaced another.
    root: Option<(Epoch, Option<Time>)>,
    timeouts: BTreeMap<LockPath, Timeouts>,
}

/// When a promise that was made before `start` is over, even if our clock is fast.
pub fn promises_end(start: Time, timeout: Duration) -> Time {
    start + timeout + timeout / 50
}

pub fn settling() -> Problem {
    Reason::Settling.because(
        "ZooKeeper may have lost its latest data, so the next grant waits one session timeout for older ones to end",
    )
}

fn stale(reached: Token) -> Problem {
    Reason::StaleData.because(format!(
        "ZooKeeper has gone back to old data, from before token {reached}, so it needs a new /zklock: the operator makes \
         one by itself, and without an operator, delete /zklock and define each lock again"
    ))
}

impl History {
    pub fn known(&self) -> Known {
        self.known
    }

    pub fn set_floor(&mut self, floor: Option<Token>) {
        self.known.floor = floor;
    }

    pub fn saw(&mut self, point: Point) {
        if self.known.seen.is_none_or(|seen| seen.token() < point.token()) {
            self.known.seen = Some(point);
        }
    }

    /// Judges the data in which a write, sent when `known` was current, has `found` its place and this definition.
    pub fn check(&mut self, known: Known, found: Point, definition: &Definition, now: Time) -> Result<(), Problem> {
        if let Some(seen) = known.seen
            && seen.epoch == found.epoch
            && seen.zxid >= found.zxid
            && !self.setback.is_some_and(|(earlier, _)| earlier == seen)
        {
            self.setback = Some((seen, now));
        }
        let reached = known.seen.map(Point::token).max(known.floor);
        if let Some(reached) = reached.filter(|reached| *reached >= found.token()) {
            return Err(stale(reached));
        }
        // The lost history went on unseen, so it is not enough that the zxids have caught up under the same leader.
        if let Some((seen, at)) = self.setback
            && seen.has_the_leader_of(found)
            && (definition.owner.is_none() || now < at + OPERATOR_PATIENCE)
        {
            return Err(stale(seen.token()));
        }
        if self.root.is_none_or(|(root, _)| root != found.epoch) {
            self.root = Some((found.epoch, self.root.map(|_| now)));
        }
        // A root that has given no token yet may be replaced within its own second, by one whose tokens start as low.
        let is_young = definition.phase == Phase::Settling;
        self.saw(if is_young { Point { zxid: found.epoch.czxid, ..found } } else { found });
        Ok(())
    }

    /// There is a sign of loss in the data that was first reached then.
    pub fn may_have_lost(&mut self, reached_at: Time) {
        self.lost_before = self.lost_before.max(Some(reached_at));
    }

    /// The lock has this timeout now.
    pub fn note_timeout(&mut self, lock: &LockPath, timeout: Duration, now: Time) {
        let timeouts = self.timeouts.entry(lock.clone()).or_insert(Timeouts { latest: timeout, earlier: None });
        if timeout < timeouts.latest {
            let running = timeouts.earlier.filter(|&(earlier, at)| now < promises_end(at, earlier));
            let longest = running.map_or(timeouts.latest, |(earlier, _)| earlier.max(timeouts.latest));
            timeouts.earlier = Some((longest, now));
        }
        timeouts.latest = timeout;
    }

    /// Until when promises that the data does not show may run, if that is after `now`.
    pub fn unsettled_until(&self, lock: &LockPath, now: Time) -> Option<Time> {
        let replaced_at = self.root.and_then(|(_, since)| since);
        let disturbed_at = self.lost_before.max(replaced_at)?;
        let timeouts = self.timeouts.get(lock)?;
        // A new root's definitions stay closed for their own timeout by themselves, but know of no earlier one.
        let by_latest = self.lost_before.map(|at| promises_end(at, timeouts.latest));
        let by_earlier = timeouts.earlier.map(|(earlier, at)| promises_end(at.min(disturbed_at), earlier));
        by_latest.max(by_earlier).filter(|until| *until > now)
    }
}
