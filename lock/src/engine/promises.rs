//! What has been promised of one grant. The node stays until all of it is over.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Time;

/// A reader that dates a promise from when it arrived believes in it a little longer than we do.
pub const IN_TRANSIT: Duration = Duration::from_millis(20);

/// Who a promise is made to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promisee {
    /// Anyone who polled. Such a promise cannot be handed back.
    Poll,
    /// A stream or a hold.
    Reader(u64),
}

#[derive(Default)]
pub struct Promises(BTreeMap<Promisee, Time>);

impl Promises {
    pub fn make(&mut self, to: Promisee, until: Time, now: Time) {
        self.0.retain(|_, end| *end > now);
        let end = self.0.entry(to).or_default();
        *end = (*end).max(until + IN_TRANSIT);
    }

    pub fn hand_back(&mut self, reader: u64) {
        self.0.remove(&Promisee::Reader(reader));
    }

    pub fn end(&self) -> Time {
        self.0.values().copied().max().unwrap_or_default()
    }
}
