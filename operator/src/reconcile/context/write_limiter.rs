//! Limits the writes to the API server that are in flight. Each kind has slots of its own, so that a handover never
//! waits behind thousands of other writes.

use tokio::sync::{Semaphore, SemaphorePermit};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteKind {
    /// A pod gains or loses the holder's role.
    Holder,
    /// Any other change to a pod, such as a new standby's label.
    Standby,
    /// A Service's selector.
    Service,
    Status,
    Event,
}

impl WriteKind {
    /// Its kind in the metrics.
    pub fn label(self) -> &'static str {
        match self {
            WriteKind::Holder | WriteKind::Standby => "pod",
            WriteKind::Service => "service",
            WriteKind::Status => "status",
            WriteKind::Event => "event",
        }
    }
}

pub struct WriteLimiter {
    holders: Semaphore,
    standbys: Semaphore,
    others: Semaphore,
}

impl Default for WriteLimiter {
    fn default() -> WriteLimiter {
        WriteLimiter { holders: Semaphore::new(16), standbys: Semaphore::new(8), others: Semaphore::new(8) }
    }
}

impl WriteLimiter {
    pub async fn slot(&self, kind: WriteKind) -> SemaphorePermit<'_> {
        let slots = match kind {
            WriteKind::Holder | WriteKind::Service => &self.holders,
            WriteKind::Standby => &self.standbys,
            WriteKind::Status | WriteKind::Event => &self.others,
        };
        slots.acquire().await.expect("never closed")
    }

    /// None as soon as the write is `outdated`, even if a slot has come free too.
    pub async fn slot_unless(&self, kind: WriteKind, outdated: impl Future) -> Option<SemaphorePermit<'_>> {
        tokio::select! {
            biased;
            _ = outdated => None,
            slot = self.slot(kind) => Some(slot),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::FutureExt;
    use futures::channel::oneshot;

    use super::*;

    fn fill(limiter: &WriteLimiter, kind: WriteKind) -> Vec<SemaphorePermit<'_>> {
        std::iter::from_fn(|| limiter.slot(kind).now_or_never()).collect()
    }

    #[test]
    fn a_holders_label_waits_for_no_standby_and_no_status() {
        let limiter = WriteLimiter::default();
        let _busy = [fill(&limiter, WriteKind::Standby), fill(&limiter, WriteKind::Status)];
        assert!(limiter.slot(WriteKind::Holder).now_or_never().is_some());
    }

    #[test]
    fn a_write_that_was_outdated_while_it_waited_gets_no_slot() {
        let limiter = WriteLimiter::default();
        let (busy, (outdate, outdated)) = (fill(&limiter, WriteKind::Holder), oneshot::channel());
        let mut waiting = pin!(limiter.slot_unless(WriteKind::Holder, outdated));
        assert!((&mut waiting).now_or_never().is_none());
        outdate.send(()).unwrap();
        drop(busy);
        assert!(matches!(waiting.now_or_never(), Some(None)));
    }
}
