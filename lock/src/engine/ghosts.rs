//! When the marks of vanished holders stop blocking.
//!
//! The delay runs from when this process first sees a ghost, since nothing records when its node went. It is kept apart
//! from any claim, so that a caller that only ever tries once gets through in the end.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Time;

/// A listing that was under way when a ghost was deleted still shows it, and must not restart its delay.
const REMEMBERED: Duration = Duration::from_secs(30);

/// By path: the end of the delay, and whether the mark has been deleted.
#[derive(Default)]
pub struct Ghosts(BTreeMap<String, (Time, bool)>);

impl Ghosts {
    /// The end of this ghost's delay.
    pub fn seen(&mut self, path: String, delay: Duration, now: Time) -> Time {
        let (until, _) = self.0.entry(path).or_insert((now + delay, false));
        *until = (*until).min(now + delay);
        *until
    }

    /// The marks whose delay is over, each once.
    pub fn take_due(&mut self, now: Time) -> Vec<String> {
        self.0.retain(|_, (until, deleted)| !*deleted || now < *until + REMEMBERED);
        let due = self.0.iter_mut().filter(|(_, (until, deleted))| *until <= now && !deleted);
        due.map(|(path, (_, deleted))| {
            *deleted = true;
            path.clone()
        })
        .collect()
    }
}
