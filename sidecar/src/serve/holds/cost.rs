//! What a hold is charged. It pays for all of it before it joins any queue.

use super::{HoldSpec, LockSpec};

/// The hold, its task and its entries in tables.
const HOLD: usize = 1280;
/// One lock in the request, the hold and its answer, apart from the texts.
const LOCK: usize = 384;
/// A contender in the engine, with its watches.
const CLAIM: usize = 2 << 10;
/// A queue in the engine, and the hashed key in its paths. Contenders without a key have few queues between them.
const QUEUE: usize = 3 << 10;

impl HoldSpec {
    /// The hold and all its claims.
    pub(super) fn cost(&self) -> usize {
        let lock = |item: &LockSpec| {
            let key = item.key.as_deref().unwrap_or_default();
            // JSON spends up to six bytes on one.
            let escapes = 5 * key.bytes().filter(|byte| matches!(byte, ..b' ' | b'"' | b'\\')).count();
            LOCK + 4 * (item.lock.name().len() + key.len()) + escapes + self.claim_cost(item)
        };
        HOLD + self.owner_size() + self.data_size() + self.items.iter().map(lock).sum::<usize>()
    }

    /// One claim, which can outlive the hold. It keeps the data, and has a copy of it on the way to or from ZooKeeper.
    pub(super) fn claim_cost(&self, item: &LockSpec) -> usize {
        let key = item.key.as_ref().map_or(0, |key| QUEUE + 3 * key.len());
        CLAIM + key + 8 * item.lock.definition().len() + 2 * (self.owner_size() + self.data_size())
    }

    fn owner_size(&self) -> usize {
        self.owner.as_ref().map_or(0, String::len)
    }

    fn data_size(&self) -> usize {
        self.data.as_ref().map_or(0, |data| data.get().len())
    }
}
