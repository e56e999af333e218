//! What schedules reached, so that a simulator that tests nothing cannot pass.

use std::collections::BTreeMap;

use zklock_lock::Reason;
use zklock_lock::engine::{Event, Reply};

use crate::driver::Packet;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub events: BTreeMap<&'static str, u64>,
    /// Why grants ended.
    pub endings: BTreeMap<Reason, u64>,
}

impl Tally {
    pub fn add(&mut self, event: &'static str) {
        *self.events.entry(event).or_default() += 1;
    }

    pub fn add_ending(&mut self, reason: Reason) {
        *self.endings.entry(reason).or_default() += 1;
    }

    pub fn merge(&mut self, other: Tally) {
        other.events.into_iter().for_each(|(event, count)| *self.events.entry(event).or_default() += count);
        other.endings.into_iter().for_each(|(reason, count)| *self.endings.entry(reason).or_default() += count);
    }
}

/// About how many bytes the servers have sent to the sidecars.
#[derive(Default)]
pub struct Traffic(pub usize);

impl Traffic {
    pub fn count(&mut self, packet: &Packet) {
        self.0 += match packet {
            Packet::Event(Event::Reply(_, Reply::Names(names) | Reply::NamesAndStat(names, _))) => {
                names.iter().map(|name| name.len() + 4).sum()
            }
            Packet::Event(Event::Fired { .. } | Event::Created(_) | Event::TreeChanged(..)) => 120,
            _ => 90,
        };
    }
}
