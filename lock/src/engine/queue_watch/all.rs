//! All the queues that one session's claims are in.

use std::collections::{BTreeMap, BTreeSet};

use super::lock_delays::LockDelays;
use super::members::Turn;
use super::watch::QueueWatch;
use crate::Time;
use crate::engine::connection::{Connection, QueueKey, ReplyTo};
use crate::engine::protocol::{ClaimId, RequestId};

#[derive(Default)]
pub struct QueueWatches {
    watches: BTreeMap<QueueKey, QueueWatch>,
    /// Those that must advance.
    dirty: BTreeSet<QueueKey>,
    timers: BTreeSet<(Time, QueueKey)>,
    lock_delays: LockDelays,
    /// The queue whose front was read last.
    last_read: Option<QueueKey>,
    turn_is_near: bool,
}

impl QueueWatches {
    /// The queue's watch, made by `new` if there is none. It lasts while a claim is attached to it.
    pub fn get_or_insert(&mut self, key: &QueueKey, new: impl FnOnce() -> QueueWatch) -> &mut QueueWatch {
        self.dirty.insert(key.clone());
        self.watches.entry(key.clone()).or_insert_with(new)
    }

    /// Changes a queue's watch, if it is still there, and has it advance.
    pub fn change(&mut self, key: &QueueKey, change: impl FnOnce(&mut QueueWatch)) {
        if let Some(watch) = self.watches.get_mut(key) {
            change(watch);
            self.dirty.insert(key.clone());
        }
    }

    pub fn wake_all(&mut self) {
        self.dirty.extend(self.watches.keys().cloned());
    }

    pub fn disconnected(&mut self) {
        self.watches.values_mut().for_each(QueueWatch::disconnected);
        self.wake_all();
    }

    /// Returns the claims whose turn has changed.
    pub fn advance(&mut self, connection: &mut Connection) -> Vec<(ClaimId, Turn)> {
        let mut changes = Vec::new();
        self.dirty.extend(self.timers.iter().take_while(|(at, _)| *at <= connection.now).map(|(_, key)| key.clone()));
        while let Some(key) = self.dirty.pop_first() {
            let Some(watch) = self.watches.get_mut(&key) else { continue };
            if let Some(at) = watch.wake {
                self.timers.remove(&(at, key.clone()));
            }
            if watch.is_unused() {
                watch.cancel_requests(connection);
                self.watches.remove(&key);
            } else {
                changes.append(&mut watch.advance(&mut self.lock_delays, connection));
                self.turn_is_near |= std::mem::take(&mut watch.turn_is_near);
                self.timers.extend(watch.wake.map(|at| (at, key)));
            }
        }
        changes
    }

    /// When `advance` is next needed.
    pub fn deadline(&self) -> Option<Time> {
        self.timers.first().map(|(at, _)| *at)
    }

    /// Ends a round with a read of one queue's front, if any has a use for that. The queues take turns.
    pub fn read_a_front(&mut self, connection: &mut Connection) -> Option<RequestId> {
        let mut keys: Vec<QueueKey> = self.watches.keys().cloned().collect();
        let had_their_turn = keys.partition_point(|key| Some(key) <= self.last_read.as_ref());
        keys.rotate_left(had_their_turn);
        for key in keys {
            let watch = self.watches.get_mut(&key).expect("just listed");
            if let Some(id) = watch.read_front(ReplyTo::SessionAndQueue(key.clone()), connection) {
                self.last_read = Some(key);
                return Some(id);
            }
        }
        None
    }

    /// Whether, since the last call, a queue was found to move so fast that a waiter should prove its lease now.
    pub fn take_turn_is_near(&mut self) -> bool {
        std::mem::take(&mut self.turn_is_near)
    }

    pub fn delete_expired_marks(&mut self, connection: &mut Connection) {
        self.lock_delays.delete_expired(connection);
    }
}
