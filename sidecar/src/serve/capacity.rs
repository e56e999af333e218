//! How many holds a sidecar takes on, whatever its memory. A refused hold costs less than a lease that lapses while the
//! sidecar is throttled, which loses every lock at once.

/// Closing a session lists all its znodes in one transaction, which must stay under ZooKeeper's 1 MiB.
const MOST_HOLDS: u64 = 3000;
/// The millicores that those need, so that renewing all their promises leaves time to renew the lease.
const FULL_CPU: u64 = 300;
const FEWEST_HOLDS: u64 = 32;

#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    cpu: u64,
}

impl Capacity {
    /// Takes the CPU limit in millicores. As in Kubernetes, zero is no limit.
    pub fn new(cpu_limit: Option<u64>) -> Capacity {
        Capacity { cpu: cpu_limit.filter(|limit| *limit > 0).unwrap_or(FULL_CPU).min(FULL_CPU) }
    }

    /// Granted or waiting.
    pub fn holds(self) -> usize {
        (MOST_HOLDS * self.cpu / FULL_CPU).max(FEWEST_HOLDS) as usize
    }

    /// How many locks those may cover. One that allows a takeover has two znodes.
    pub fn locks(self, allow_takeover: bool) -> usize {
        self.holds().min(MOST_HOLDS as usize / if allow_takeover { 2 } else { 1 })
    }

    /// The cure for having reached that.
    pub fn cure(self) -> String {
        match self.cpu {
            FULL_CPU => "release some first".into(),
            cpu => format!(
                "release some first, or raise the sidecar's cpu limit from {cpu}m towards {FULL_CPU}m with the \
                 annotation zklock.dev/resources"
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cpu_limit_allows_ten_holds_a_millicore() {
        for (millicores, holds) in [(0, 3000), (1, 32), (100, 1000), (300, 3000), (64_000, 3000)] {
            assert_eq!(Capacity::new(Some(millicores)).holds(), holds);
        }
        assert_eq!([false, true].map(|takeover| Capacity::new(None).locks(takeover)), [3000, 1500]);
        assert!(Capacity::new(Some(100)).cure().contains("cpu limit from 100m towards 300m"));
        assert_eq!(Capacity::new(None).cure(), "release some first");
    }
}
