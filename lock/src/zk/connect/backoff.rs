//! How long to stay away from a busy server.
//!
//! When a server dies, all its clients come to the others at once. A server goes on working at handshakes that their
//! clients have given up on, so a crowd that did not spread out would keep it too busy to finish any.

use std::time::Duration;

/// A crowd's TLS handshakes keep a server busy for about this many times as long as the crowd's TCP checks do.
const HANDSHAKE_COST: u32 = 16;
/// An idle server can take this long to answer a check.
const NO_BACKLOG: Duration = Duration::from_millis(20);
pub const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);

/// Before a handshake with a server whose answer to a check was `backlog` late.
pub fn before_handshake(backlog: Duration, longest: Duration) -> Duration {
    let span = (backlog.saturating_sub(NO_BACKLOG) * HANDSHAKE_COST).min(longest);
    // The first half of that time is left to the holders, who do not wait.
    span / 2 + random_part_of(span / 2)
}

/// Between two tries with TLS at one address, for a client that may wait `longest` in all.
///
/// During an election every try fails at once. A crowd that kept trying would take the CPU that the election needs, and
/// its waiters would then arrive with its holders, at servers that do not look busy yet.
pub fn between_tries(patience: Duration, longest: Duration) -> Duration {
    let span = (patience / 8 + longest / 6).min(LONGEST_PAUSE);
    span / 2 + random_part_of(span / 2)
}

/// After a server was too slow to open a session, when the client has been trying for this long.
pub fn after_slow_handshake(trying_for: Duration) -> Duration {
    random_part_of((trying_for / 2).min(LONGEST_BACKOFF))
}

fn random_part_of(span: Duration) -> Duration {
    let random = getrandom::u32().expect("the kernel has randomness");
    span.mul_f64(f64::from(random) / f64::from(u32::MAX))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn nobody_waits_at_an_idle_server() {
        assert_eq!(before_handshake(Duration::from_millis(2), 20 * SECOND), Duration::ZERO);
    }

    #[test]
    fn a_holder_tries_again_sooner_than_any_waiter() {
        let pauses = |longest| (0..1000).map(move |_| between_tries(10 * SECOND / 3, longest));
        assert!(pauses(Duration::ZERO).max() < pauses(4 * SECOND).min());
        assert!(pauses(60 * SECOND).max() <= Some(SECOND));
    }

    #[test]
    fn a_crowd_spreads_out_behind_the_holders_and_within_its_time() {
        let mut waits: Vec<_> = (0..1000).map(|_| before_handshake(3 * SECOND, 20 * SECOND)).collect();
        waits.sort();
        assert!((10 * SECOND..11 * SECOND).contains(&waits[0]), "{:?}", waits[0]);
        assert!((19 * SECOND..=20 * SECOND).contains(&waits[999]), "{:?}", waits[999]);
    }
}
