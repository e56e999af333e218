use std::ops::{Add, Sub};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// A moment on a clock that keeps counting while the machine is suspended, as ZooKeeper's timers do.
/// `std::time::Instant` stops, and would stretch a lease.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(Duration);

#[cfg(target_os = "linux")]
const CLOCK: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const CLOCK: ClockId = ClockId::Monotonic;

impl Time {
    /// The clock's start, which is before any other moment.
    pub const ZERO: Time = Time(Duration::ZERO);
    /// After every other moment.
    pub const NEVER: Time = Time(Duration::MAX);

    /// Reads the clock.
    pub fn now() -> Time {
        let now = clock_gettime(CLOCK);
        Time(Duration::new(now.tv_sec as u64, now.tv_nsec as u32))
    }

    /// The moment this long after the clock's start.
    pub fn from_millis(millis: u64) -> Time {
        Time(Duration::from_millis(millis))
    }

    /// How long after the clock's start it is.
    pub fn as_millis(self) -> u64 {
        self.0.as_millis() as u64
    }
}

impl Add<Duration> for Time {
    type Output = Time;

    fn add(self, span: Duration) -> Time {
        Time(self.0.saturating_add(span))
    }
}

/// Zero when `earlier` is in fact later.
impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Time) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}
