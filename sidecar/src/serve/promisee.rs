//! Who promises are made to.

/// Names a stream or a hold, as the one to whom promises are made.
pub fn next_promisee() -> u64 {
    static PROMISEES: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
    PROMISEES.fetch_add(1, std::sync::atomic::Ordering::Relaxed)
}
