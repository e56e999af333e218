//! `zklock.dev/trial-timeout`: how long a pod on trial has to become ready.

use std::time::Duration;

use zklock_lock::duration;

/// How long a trial may take, beyond the waits that the container's probes ask for.
pub const DEFAULT: Duration = Duration::from_secs(30);

pub fn parse(text: &str) -> Option<Duration> {
    duration::parse(text).ok().filter(|timeout| *timeout >= Duration::from_secs(1))
}
