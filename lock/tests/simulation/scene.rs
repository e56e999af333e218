//! A world in which nothing happens but what a test does, for the guarantees that have a time or a cost in them.

use zklock_lock::engine::{ClaimId, ClaimSpec, State};
use zklock_lock::{Definition, Reason};

use crate::dice::{MS, Micros, SECOND};
use crate::world::{Assumptions, World};

/// A claim, and the sidecar that has it.
pub type Contender = (usize, ClaimId);

impl World {
    /// A healthy ensemble with one lock, and no sidecar yet.
    pub fn scene(seed: u64, definition: Definition) -> World {
        let mut world = World::new(seed, Assumptions::KEPT, false);
        world.climate.faultless = false;
        world.climate.other_marks = 0;
        world.climate.latency = world.climate.latency.min(3 * MS);
        world.locks.truncate(1);
        world.locks[0].wanted = definition;
        world.start_servers();
        world
    }

    pub fn holds(&self, (who, claim): Contender) -> bool {
        self.view(who, claim).state == State::Held
    }

    /// Opens a writer's claim, and waits until it holds or has its place in the queue.
    pub fn join(&mut self, who: usize) -> Contender {
        self.join_allowing_takeover(who, false)
    }

    pub fn join_allowing_takeover(&mut self, who: usize, allows_takeover: bool) -> Contender {
        let lock = self.locks[0].path.clone();
        let claim = self.open_stream(who, ClaimSpec { rejoin: true, allows_takeover, ..ClaimSpec::new(lock) });
        let placed = |world: &World| matches!(world.view(who, claim).reason(), None | Some(Reason::Queued));
        assert!(self.within(10 * SECOND, placed), "pod-{who} is still {:?}", self.view(who, claim));
        (who, claim)
    }

    /// Runs until `happened`, and says whether that took no longer than `span`. No guarantee may break meanwhile.
    pub fn within(&mut self, span: Micros, happened: impl Fn(&World) -> bool) -> bool {
        let end = self.now + span;
        self.run_until(|world| world.now > end || happened(world));
        assert_eq!(self.ledger.breaches.first(), None);
        self.now <= end
    }

    pub fn connection_of(&self, who: usize) -> usize {
        self.sidecars[who].drivers.values().find_map(|driver| driver.connection).expect("it is connected")
    }

    /// Stops the servers for `span`. Each waiter must then hold in its turn.
    pub fn assert_order_outlasts_an_outage(&mut self, waiters: &[Contender], span: Micros, seed: u64) {
        self.stop_ensemble(span);
        self.wait(span - SECOND);
        for &(who, claim) in waiters {
            assert!(self.within(5 * SECOND, |world| world.holds((who, claim))), "pod-{who}, seed {seed}");
            self.release(who, claim);
        }
    }

    pub fn wait(&mut self, span: Micros) {
        self.within(span, |_| false);
    }
}
