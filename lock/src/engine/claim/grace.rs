//! Promises that go on after a planned stop has begun, for the promisees that asked for time to stop in.
//!
//! They are as safe as any other: the node stays until they are over, and they lie within an unbroken lease.

use std::collections::BTreeMap;
use std::time::Duration;

use super::promises::{Promisee, Promises};
use crate::Time;

#[derive(Default)]
pub struct Graces {
    /// How long each promisee may take.
    allowed: BTreeMap<u64, Duration>,
    /// For the latest stop: the promisees that have not handed back yet, and when each one's grace ends.
    stopping: BTreeMap<u64, Time>,
}

impl Graces {
    pub fn allow(&mut self, promisee: u64, grace: Duration) {
        self.allowed.insert(promisee, grace);
    }

    pub fn forget(&mut self, promisee: u64) {
        self.allowed.remove(&promisee);
        self.stopping.remove(&promisee);
    }

    /// A promisee that has no promise has nothing to stop, and gets no grace.
    pub fn begin_stop(&mut self, promises: &Promises, now: Time) {
        let working =
            self.allowed.iter().filter(|(promisee, _)| promises.is_running(Promisee::Reader(**promisee), now));
        self.stopping = working.map(|(promisee, grace)| (*promisee, now + *grace)).collect();
    }

    /// The promises that were made still run out.
    pub fn end_all(&mut self) {
        self.stopping.clear();
    }

    /// When this promisee's grace ends, if it is running and its promise is unbroken.
    pub fn end_for(&self, promisee: u64, promises: &Promises, now: Time) -> Option<Time> {
        let end = *self.stopping.get(&promisee)?;
        if now < end && promises.is_running(Promisee::Reader(promisee), now) { Some(end) } else { None }
    }

    /// Whether some promisee has not said that it has stopped.
    pub fn is_anyone_stopping(&self) -> bool {
        !self.stopping.is_empty()
    }
}
