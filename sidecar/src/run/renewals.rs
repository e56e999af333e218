//! What the sidecar's events mean for a command that runs. Times are milliseconds on the boot clock.

use super::schedule::Schedule;
use crate::client::answers::LockState;
use crate::client::http::Error;

/// ```text
///  Held ── releasing, with a promise ──► InGrace
///   │                                       │
///   └───────────► LastPromise ◄─────────────┘   no promise, another token, no sidecar, or the time to stop
/// ```
#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Held,
    /// The lock is to pass on, and the sidecar goes on promising meanwhile.
    InGrace,
    /// The schedule can only shorten.
    LastPromise,
}

pub struct Renewals<'a> {
    pub schedule: Schedule,
    /// Why the grant is ending, once it is.
    pub cause: Option<String>,
    token: &'a str,
    /// Whether a release begins a planned stop. Otherwise every stop is forced.
    plans_stops: bool,
    standing: Standing,
}

impl<'a> Renewals<'a> {
    pub fn new(schedule: Schedule, token: &'a str, plans_stops: bool) -> Self {
        Self { schedule, cause: None, token, plans_stops, standing: Standing::Held }
    }

    /// Brings the schedule up to date, and tells whether a planned stop is to begin.
    pub fn handle(&mut self, event: Result<LockState, Error>, now: u64) -> bool {
        if now >= self.schedule.term_at {
            self.standing = Standing::LastPromise;
        }
        let was_held = self.standing == Standing::Held;
        let event = match event {
            Ok(event) => event,
            // The promise outlasts the sidecar that made it, but nothing can renew it.
            Err(error) => {
                self.end(self.schedule.draining(now), error.to_string());
                return false;
            }
        };
        let releasing = event.state == "releasing";
        let same_grant = event.token.as_deref().is_none_or(|token| token == self.token);
        match Schedule::of(&event, now) {
            Some(_) if !same_grant => self.end(self.schedule.broken(now), "the lock was granted anew".to_owned()),
            Some(_) if self.standing == Standing::LastPromise => {}
            Some(renewed) => {
                self.schedule = renewed;
                if releasing && was_held {
                    self.standing = Standing::InGrace;
                    self.cause = Some(event.why());
                    return true;
                }
            }
            // A grace that ends while its last promise still runs has lost its znode.
            None if !releasing
                || self.standing == Standing::InGrace
                || event.has_reason(&["NodeDeleted", "SessionExpired"]) =>
            {
                self.end(self.schedule.broken(now), event.why());
            }
            // No grace was asked for or given, so the stop has the promise that is running.
            None if self.plans_stops && !event.has_reason(&["LeaseLapsed"]) => {
                self.end(self.schedule, event.why());
                return was_held;
            }
            None => self.end(self.schedule.draining(now), event.why()),
        }
        false
    }

    fn end(&mut self, schedule: Schedule, cause: String) {
        self.schedule = schedule;
        self.standing = Standing::LastPromise;
        self.cause.get_or_insert(cause);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn event(state: &str, promised_until: Option<u64>) -> Result<LockState, Error> {
        Ok(LockState {
            state: state.into(),
            held: promised_until.is_some(),
            valid_for_ms: 5000,
            valid_until_boot_ms: promised_until,
            ..LockState::default()
        })
    }

    fn holding() -> Renewals<'static> {
        Renewals::new(Schedule::of(&event("held", Some(15_000)).unwrap(), 10_000).unwrap(), "7", true)
    }

    #[test]
    fn a_grace_begins_one_stop_and_moves_the_kill_on() {
        let mut renewals = holding();
        assert!(renewals.handle(event("releasing", Some(16_000)), 11_000));
        assert!(!renewals.handle(event("releasing", Some(17_000)), 12_000));
        assert_eq!(renewals.schedule.kill_at, 16_500);
    }

    #[test]
    fn a_release_with_no_grace_leaves_the_stop_its_last_promise() {
        let mut renewals = holding();
        assert!(renewals.handle(event("releasing", None), 11_000));
        assert!(!renewals.handle(event("held", Some(17_000)), 12_000));
        assert_eq!(renewals.schedule, holding().schedule);
    }

    #[test]
    fn a_grace_that_breaks_off_kills_at_once() {
        let mut renewals = holding();
        renewals.handle(event("releasing", Some(16_000)), 11_000);
        renewals.handle(event("releasing", None), 12_000);
        assert_eq!(renewals.schedule.kill_at, 12_050);
    }

    #[test]
    fn a_renewal_after_term_is_too_late() {
        let mut renewals = holding();
        assert!(!renewals.handle(event("releasing", Some(19_000)), 14_000));
        assert_eq!(renewals.schedule, holding().schedule);
    }
}
