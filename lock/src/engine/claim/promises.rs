//! What has been promised of one grant. The node stays until all of it is over.

use std::collections::{BTreeMap, BTreeSet};

use crate::Time;
use crate::lease::IN_TRANSIT;

/// Who a promise is made to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promisee {
    /// Anyone who polled. Such a promise cannot be handed back.
    Poll,
    /// A stream or a hold, by a number of the caller's choice. It may have either `Access`.
    Reader(u64),
}

/// The latest end for each promisee. Thousands of streams can follow one grant, so it is kept in both orders.
#[derive(Default)]
pub struct Promises {
    by_promisee: BTreeMap<Promisee, Time>,
    by_end: BTreeSet<(Time, Promisee)>,
}

impl Promises {
    pub fn make(&mut self, to: Promisee, until: Time, now: Time) {
        while let Some(&(end, promisee)) = self.by_end.first()
            && end <= now
        {
            self.remove(promisee);
        }
        let end = self.remove(to).unwrap_or_default().max(until + IN_TRANSIT);
        self.by_promisee.insert(to, end);
        self.by_end.insert((end, to));
    }

    pub fn hand_back(&mut self, promisee: u64) {
        self.remove(Promisee::Reader(promisee));
    }

    pub fn is_running(&self, to: Promisee, now: Time) -> bool {
        self.by_promisee.get(&to).is_some_and(|end| now < *end)
    }

    /// When the last of them is over.
    pub fn end(&self) -> Time {
        self.by_end.last().map_or(Time::ZERO, |(end, _)| *end)
    }

    fn remove(&mut self, promisee: Promisee) -> Option<Time> {
        let end = self.by_promisee.remove(&promisee)?;
        self.by_end.remove(&(end, promisee));
        Some(end)
    }
}
