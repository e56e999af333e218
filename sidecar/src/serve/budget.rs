//! The memory that callers may make the sidecar use. A refusal costs less than a kill, which loses every lock at once.
//!
//! Whatever outlives one turn of the thread, and has a size that a caller or a queue decides, keeps a [`Charge`] for it.
//!
//! ```text
//!  0                         the budget                                    the memory limit
//!  ├─ ordinary work ──────────────────────┼─ connections ─┼─ essential work ─┼─ BASE ─┤
//!                                         └─────────── RESERVE ──────────────┘
//! ```

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hyper::body::Bytes;
use zklock_lock::{Problem, Reason};

/// The limit that is assumed when none is known.
const USUAL_LIMIT: usize = 128 << 20;
const LEAST_LIMIT: usize = 16 << 20;
/// For what is not charged: an idle sidecar, its TCP port, and what one turn of the thread makes and frees again.
const BASE: usize = 8 << 20;
/// What ordinary work leaves, so that the locks already held can still be used.
const RESERVE: usize = 4 << 20;
/// What connections leave of that.
const ESSENTIAL: usize = 1 << 20;

/// How far into the budget a charge may reach.
#[derive(Clone, Copy)]
pub enum Priority {
    /// What only makes work faster.
    Optional,
    /// New holds, and questions for ZooKeeper.
    Ordinary,
    /// A connection, whose purpose is not known yet.
    Connection,
    /// Polls, probes, renewals and releases.
    Essential,
}

pub struct Budget {
    limit: usize,
    size: usize,
    used: AtomicUsize,
    /// Given back since the allocator last returned its free pages.
    refunded: AtomicUsize,
}

impl Budget {
    /// Takes the memory limit in bytes. As in Kubernetes, zero is none.
    pub fn new(memory_limit: Option<u64>) -> Arc<Budget> {
        let known = memory_limit.filter(|limit| *limit > 0).map(|limit| limit.try_into().unwrap_or(usize::MAX));
        let limit = known.unwrap_or(USUAL_LIMIT).max(LEAST_LIMIT);
        // Charges are estimates, whose error grows with their sum.
        let size = limit - BASE - limit.saturating_sub(USUAL_LIMIT) / 8;
        keep_large_blocks_off_the_heap();
        Arc::new(Budget { limit, size, used: AtomicUsize::new(0), refunded: AtomicUsize::new(0) })
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// Whether `take` would succeed.
    pub fn check(&self, bytes: usize, priority: Priority) -> Result<(), Problem> {
        let ceiling = match priority {
            Priority::Optional => self.size / 2,
            Priority::Ordinary => self.size - RESERVE,
            Priority::Connection => self.size - ESSENTIAL,
            Priority::Essential => self.size,
        };
        if self.used() + bytes <= ceiling {
            return Ok(());
        }
        Err(Reason::LimitExceeded.because(format!(
            "this sidecar has no memory to spare for the request: release holds, close connections or send less data, \
             or raise its memory limit from {}Mi with the annotation zklock.dev/resources",
            self.limit >> 20
        )))
    }

    pub fn take(self: &Arc<Self>, bytes: usize, priority: Priority) -> Result<Charge, Problem> {
        self.check(bytes, priority).map(|()| self.overdraw(bytes))
    }

    /// For what can no longer be refused.
    pub fn overdraw(self: &Arc<Self>, bytes: usize) -> Charge {
        let used = self.used.fetch_add(bytes, Relaxed) + bytes;
        // Freed memory stays resident, and may lie in holes that are too small for what comes next.
        let refunded = self.refunded.load(Relaxed);
        if refunded > self.size / 32 && used + refunded > self.size {
            self.refunded.store(0, Relaxed);
            return_free_pages();
        }
        Charge { budget: self.clone(), bytes }
    }

    fn refund(&self, bytes: usize) {
        self.used.fetch_sub(bytes, Relaxed);
        self.refunded.fetch_add(bytes, Relaxed);
    }
}

/// What a body or an answer of this size is charged. It cannot use the small holes that earlier work has left in the
/// heap, and those stay resident: 15 MiB of them after floods at the usual limit.
pub fn block_cost(size: usize) -> usize {
    size + size / 4
}

/// Once it has freed a large block, glibc would put the next ones on the heap. There, each answer that grows as it is
/// written leaves its earlier copies resident, and nothing is charged for those.
#[allow(unsafe_code)]
fn keep_large_blocks_off_the_heap() {
    // SAFETY: it sets a number under the allocator's own lock.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10)
    };
}

#[allow(unsafe_code)]
fn return_free_pages() {
    // SAFETY: it takes the allocator's own locks, and touches only memory that is free.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}

/// A part of the budget, which goes back when this is dropped.
pub struct Charge {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Charge {
    /// Makes it at least `bytes`.
    pub fn grow_to(&mut self, bytes: usize, priority: Priority) -> Result<(), Problem> {
        if bytes > self.bytes {
            self.bytes += std::mem::take(&mut self.budget.take(bytes - self.bytes, priority)?.bytes);
        }
        Ok(())
    }

    /// Moves up to `bytes` of it into a charge of their own.
    pub fn split(&mut self, bytes: usize) -> Charge {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        Charge { budget: self.budget.clone(), bytes }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.refund(self.bytes);
    }
}

/// `bytes`, which keep `companion` until they have been parsed or written.
pub fn tied(bytes: Vec<u8>, companion: impl Send + 'static) -> Bytes {
    struct Tied<T> {
        bytes: Vec<u8>,
        _companion: T,
    }
    impl<T> AsRef<[u8]> for Tied<T> {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }
    Bytes::from_owner(Tied { bytes, _companion: companion })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_the_memory_limit() {
        let mebibytes = |limit: Option<u64>| Budget::new(limit.map(|limit| limit << 20)).size() >> 20;
        let limits = [None, Some(0), Some(128), Some(32), Some(1), Some(256)];
        assert_eq!(limits.map(mebibytes), [120, 120, 120, 24, 8, 232]);
    }

    #[test]
    fn ordinary_work_leaves_room_for_the_rest_and_every_charge_comes_back() {
        let budget = Budget::new(None);
        let mut work = budget.take(1, Priority::Ordinary).unwrap();
        work.grow_to(budget.size() - RESERVE, Priority::Ordinary).unwrap();
        assert!(budget.take(1, Priority::Ordinary).is_err());
        let connections = budget.take(RESERVE - ESSENTIAL, Priority::Connection).unwrap();
        assert!(budget.take(1, Priority::Connection).is_err());
        let renewal = tied(vec![], budget.take(ESSENTIAL, Priority::Essential).unwrap());
        assert!(work.grow_to(budget.size(), Priority::Essential).is_err());

        let part = work.split(100);
        drop((work, connections, renewal));
        assert_eq!(budget.used(), 100);
        drop(part);
        assert_eq!(budget.used(), 0);
    }
}
