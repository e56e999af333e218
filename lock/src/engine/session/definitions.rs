//! The definitions that one session watches, and which claims use each.

use std::collections::BTreeMap;
use std::time::Duration;

use super::definition_cache::{Checker, DefinitionCache};
use crate::LockPath;
use crate::engine::connection::Connection;
use crate::engine::protocol::{ClaimId, Reply, RequestId};

pub struct Definitions {
    session_timeout: Duration,
    caches: BTreeMap<LockPath, DefinitionCache>,
    shortest_timeout: Duration,
}

impl Definitions {
    pub fn new(session_timeout: Duration) -> Definitions {
        Definitions { session_timeout, caches: BTreeMap::new(), shortest_timeout: session_timeout }
    }

    pub fn get(&self, lock: &LockPath) -> Option<&DefinitionCache> {
        self.caches.get(lock)
    }

    pub fn is_empty(&self) -> bool {
        self.caches.is_empty()
    }

    /// Every claim on the session.
    pub fn users(&self) -> Vec<ClaimId> {
        self.caches.values().flat_map(|cache| &cache.users).copied().collect()
    }

    /// The shortest timeout that the session or any of its locks has now.
    ///
    /// After a loss of data a lock stays closed for its own timeout. So a holder from when that was longer must not
    /// promise more, though its session would allow it.
    pub fn shortest_timeout(&self) -> Duration {
        self.shortest_timeout
    }

    pub fn add_user(&mut self, lock: &LockPath, claim: ClaimId, connection: &mut Connection) {
        if !self.caches.contains_key(lock) {
            self.caches.entry(lock.clone()).or_default().read(lock, connection);
        }
        self.caches.get_mut(lock).expect("just made").users.insert(claim);
    }

    pub fn remove_user(&mut self, lock: &LockPath, claim: ClaimId, connection: &mut Connection) {
        let Some(cache) = self.caches.get_mut(lock) else { return };
        cache.users.remove(&claim);
        cache.last_used = connection.now;
        if cache.can_be_dropped(self.session_timeout, connection.now) {
            cache.invalidate(connection);
            self.caches.remove(lock);
            self.find_shortest_timeout();
        }
    }

    pub fn read_again(&mut self, lock: &LockPath, connection: &mut Connection) {
        if let Some(cache) = self.caches.get_mut(lock) {
            cache.read(lock, connection);
        }
    }

    pub fn read_all(&mut self, connection: &mut Connection) {
        for (lock, cache) in &mut self.caches {
            cache.read(lock, connection);
        }
    }

    pub fn invalidate_all(&mut self, connection: &mut Connection) {
        for cache in self.caches.values_mut() {
            cache.invalidate(connection);
        }
    }

    /// Returns the lock's users, if a reading is over and they must look at it.
    pub fn handle_reply(
        &mut self,
        lock: &LockPath,
        id: RequestId,
        reply: Reply,
        checker: &mut Checker,
    ) -> Vec<ClaimId> {
        let Some(cache) = self.caches.get_mut(lock) else { return Vec::new() };
        let timeout_before = cache.timeout();
        if !cache.handle_reply(lock, id, reply, checker) {
            return Vec::new();
        }
        let users = cache.users.iter().copied().collect();
        if cache.timeout() != timeout_before {
            self.find_shortest_timeout();
        }
        users
    }

    /// Drops the definitions that have long been unused, and polls those that could not be read.
    pub fn refresh(&mut self, connection: &mut Connection) {
        self.caches.retain(|lock, cache| {
            if cache.can_be_dropped(self.session_timeout, connection.now) {
                cache.invalidate(connection);
                return false;
            }
            if cache.needs_polling(connection.now) {
                cache.read(lock, connection);
            }
            true
        });
        self.find_shortest_timeout();
    }

    fn find_shortest_timeout(&mut self) {
        let timeouts = self.caches.values().filter_map(DefinitionCache::timeout);
        self.shortest_timeout = timeouts.fold(self.session_timeout, Duration::min);
    }
}
