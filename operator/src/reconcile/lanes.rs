//! How many writes to the API are in flight, in lanes, so that a handover never waits behind thousands of others.

use tokio::sync::{Semaphore, SemaphorePermit};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Write {
    /// A pod gains or loses the holder's role.
    Holder,
    /// Any other change to a pod, such as a new standby's label.
    Standby,
    Status,
    Event,
}

impl Write {
    /// Its kind in the metrics.
    pub fn label(self) -> &'static str {
        match self {
            Write::Holder | Write::Standby => "pod",
            Write::Status => "status",
            Write::Event => "event",
        }
    }
}

pub struct Lanes {
    holders: Semaphore,
    standbys: Semaphore,
    others: Semaphore,
}

impl Default for Lanes {
    fn default() -> Lanes {
        Lanes { holders: Semaphore::new(16), standbys: Semaphore::new(8), others: Semaphore::new(8) }
    }
}

impl Lanes {
    pub async fn turn(&self, kind: Write) -> SemaphorePermit<'_> {
        let lane = match kind {
            Write::Holder => &self.holders,
            Write::Standby => &self.standbys,
            Write::Status | Write::Event => &self.others,
        };
        lane.acquire().await.expect("never closed")
    }

    /// None as soon as the write is `outdated`, even if its turn has come too.
    pub async fn turn_unless(&self, kind: Write, outdated: impl Future) -> Option<SemaphorePermit<'_>> {
        tokio::select! {
            biased;
            _ = outdated => None,
            turn = self.turn(kind) => Some(turn),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::FutureExt;
    use futures::channel::oneshot;

    use super::*;

    fn fill(lanes: &Lanes, kind: Write) -> Vec<SemaphorePermit<'_>> {
        std::iter::from_fn(|| lanes.turn(kind).now_or_never()).collect()
    }

    #[test]
    fn a_holders_label_waits_for_no_standby_and_no_status() {
        let lanes = Lanes::default();
        let _busy = [fill(&lanes, Write::Standby), fill(&lanes, Write::Status)];
        assert!(lanes.turn(Write::Holder).now_or_never().is_some());
    }

    #[test]
    fn a_write_that_was_outdated_while_it_waited_gets_no_turn() {
        let lanes = Lanes::default();
        let (busy, (outdate, outdated)) = (fill(&lanes, Write::Holder), oneshot::channel());
        let mut waiting = pin!(lanes.turn_unless(Write::Holder, outdated));
        assert!((&mut waiting).now_or_never().is_none());
        outdate.send(()).unwrap();
        drop(busy);
        assert!(matches!(waiting.now_or_never(), Some(None)));
    }
}
