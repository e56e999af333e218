//! For how long each pod's application has been as it is. Pure: the time is a parameter.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::entrant::Entrant;
use crate::reconcile::watched::pod::Application;

/// Longer than the kubelet's first restart of a container takes, and shorter than the 10 s that it waits for the second.
const DOWN_PATIENCE: Duration = Duration::from_secs(7);
/// How long a holder has to start, from its grant.
const START_PATIENCE: Duration = Duration::from_secs(20);
/// After a run this long, the kubelet forgets a container's crashes.
const LONGEST_PROBATION: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug)]
pub struct Uptime {
    /// Its application has not been running for so long that it should give way.
    pub is_idle: bool,
    /// Since its state last changed, or a container restarted.
    pub steady_for: Duration,
}

/// How long a pod must have been steady to pass one whose application is `worse`.
///
/// A pod that is partly down may still be doing its work. So a helper that crashes in every pod must not move the lock
/// each time that it is up in another.
pub fn probation(restarts: u32, worse: Application) -> Duration {
    let most = if worse == Application::PartlyDown { LONGEST_PROBATION } else { START_PATIENCE };
    most.min(DOWN_PATIENCE.saturating_mul(2u32.saturating_pow(restarts)))
}

/// By the pod's UID, so that going to the back changes nothing.
#[derive(Default)]
pub struct Uptimes(HashMap<String, Spell>);

struct Spell {
    state: Application,
    restarts: u32,
    since: Instant,
    /// The short runs of a crash loop do not reset it.
    failing_since: Option<Instant>,
    holding_since: Option<Instant>,
}

impl Spell {
    fn observe(&mut self, state: Application, entrant: &Entrant, now: Instant) -> Uptime {
        if !self.state.is_down() && now >= self.since + DOWN_PATIENCE {
            self.failing_since = None;
        }
        if (self.state, self.restarts) != (state, entrant.restarts) {
            (self.state, self.restarts, self.since) = (state, entrant.restarts, now);
        }
        self.holding_since = entrant.holds.then(|| self.holding_since.unwrap_or(now));
        if state.is_down() {
            self.failing_since.get_or_insert(now);
        }
        Uptime { is_idle: self.idle_at().is_some_and(|at| now >= at), steady_for: now - self.since }
    }

    /// From when it is idle, if it stays as it is.
    fn idle_at(&self) -> Option<Instant> {
        match self.state {
            Application::Running => None,
            // A waiter may be starting only because it waits for the lock.
            Application::Starting => Some(self.holding_since?.max(self.since) + START_PATIENCE),
            Application::PartlyDown | Application::Down => Some(self.failing_since? + DOWN_PATIENCE),
        }
    }

    /// From when it may pass a pod that is partly down, and from when any other.
    fn probation_ends(&self) -> [Instant; 2] {
        [Application::PartlyDown, Application::Down].map(|worse| self.since + probation(self.restarts, worse))
    }
}

impl Uptimes {
    pub fn retain_pods(&mut self, exists: impl Fn(&str) -> bool) {
        self.0.retain(|uid, _| exists(uid));
    }

    /// Fills in each entrant's `uptime`. Returns the next moment at which time alone could make one give way.
    pub fn observe(&mut self, queue: &mut [Entrant], now: Instant) -> Option<Instant> {
        let (mut times, mut probation_ends) = (vec![], vec![]);
        for entrant in queue.iter_mut() {
            let (Some(uid), Some(state)) = (entrant.uid, entrant.application) else { continue };
            let new = Spell { state, restarts: entrant.restarts, since: now, failing_since: None, holding_since: None };
            let spell = self.0.entry(uid.into()).or_insert(new);
            entrant.uptime = Some(spell.observe(state, entrant, now));
            times.extend(spell.idle_at());
            probation_ends.extend(spell.probation_ends());
        }
        // Nobody is passed until someone is idle.
        if queue.iter().any(Entrant::is_idle) {
            times.extend(probation_ends);
        }
        times.into_iter().filter(|at| *at > now).min()
    }
}
