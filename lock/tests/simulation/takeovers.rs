//! When a silent holder is followed, who may be deleted, and what the renewals cost.

use std::time::Duration;

use zklock_lock::engine::{Op, Promisee, Request};
use zklock_lock::{Definition, Mode, Reason};

use crate::dice::{MS, Micros, SECOND};
use crate::faults::fault;
use crate::ledger::Cause;
use crate::scene::Contender;
use crate::tally::Tally;
use crate::world::{Assumptions, World};

const SEEDS: u64 = 30;
/// At the default timeout: the period, both margins for clocks, and a few round trips.
const TAKEOVER: Micros = 6750 * MS;
const FOR_EVER: Micros = 1 << 50;

/// A sidecar for each contender, all of which allow a takeover. The rounds are at a phase that depends on the seed.
fn queue_of<const N: usize>(seed: u64, definition: Definition) -> (World, [Contender; N]) {
    let mut world = World::scene(seed, definition);
    let contenders = [(); N].map(|()| {
        let who = world.start_sidecar();
        world.join_allowing_takeover(who, true)
    });
    world.wait(5 * SECOND + seed * 40 * MS);
    (world, contenders)
}

impl World {
    fn silence(&mut self, (who, _): Contender, span: Micros) {
        self.sidecars[who].frozen_until = self.now + span;
    }

    fn takeovers(&self) -> u64 {
        self.tally.events.get("a takeover").copied().unwrap_or(0)
    }

    fn server_of(&self, (who, _): Contender) -> usize {
        let connection = self.connection_of(who);
        self.connections[connection].server
    }

    fn renewal_node(&self) -> Option<String> {
        self.quorum.tree.0.keys().find(|path| path.contains("/renewal-")).map(|path| path.to_string())
    }
}

#[test]
fn each_silent_holder_in_turn_is_followed_when_its_promise_ends() {
    for seed in 0..SEEDS {
        let (mut world, queue) = queue_of::<4>(seed, Definition::default());
        for pair in queue.windows(2) {
            world.silence(pair[0], FOR_EVER);
            let promised = world.sidecars[pair[0].0].clock.reaches(world.view(pair[0].0, pair[0].1).lease_until);
            assert!(world.within(TAKEOVER, |world| world.holds(pair[1])), "seed {seed}");
            assert!(world.now < promised + 1500 * MS, "seed {seed}");
            world.wait(seed * 100 * MS + 50 * MS);
        }
        assert_eq!(world.takeovers(), 3);
    }
}

#[test]
fn an_election_does_not_start_the_wait_again() {
    for seed in 0..SEEDS {
        let (mut world, [holder, next]) = queue_of(seed, Definition::default());
        world.silence(holder, FOR_EVER);
        let died = world.now;
        world.wait(2 * SECOND);
        world.stop_ensemble(SECOND);
        assert!(world.within(died + TAKEOVER - world.now, |world| world.holds(next)), "seed {seed}");
    }
}

#[test]
fn a_holder_outlasts_the_same_stalls_with_and_without_a_takeover() {
    let survives = |seed, stall, allows_takeover| {
        let mut world = World::scene(seed, Definition::default());
        let [holder, _] = [(); 2].map(|()| {
            let who = world.start_sidecar();
            world.join_allowing_takeover(who, allows_takeover)
        });
        world.wait(10 * SECOND + seed * 40 * MS);
        world.silence(holder, stall);
        !world.within(20 * SECOND, |world| !world.holds(holder))
    };
    for (seed, allows_takeover) in (0..SEEDS).flat_map(|seed| [(seed, false), (seed, true)]) {
        assert!(survives(seed, 4900 * MS, allows_takeover), "seed {seed}");
        assert!(!survives(seed, 6600 * MS, allows_takeover), "seed {seed}");
    }
}

#[test]
fn a_waiter_whose_server_lags_deletes_no_live_holder() {
    let mut refused = 0;
    for seed in 0..SEEDS {
        let (mut world, [holder, next]) = queue_of(seed, Definition::default());
        world.silence(next, 7 * SECOND);
        assert!(!world.within(20 * SECOND, |world| !world.holds(holder)), "seed {seed}");
        let server = world.server_of(next);
        if server != world.server_of(holder) {
            world.quorum.servers[server].down.pass(world.now + 7 * SECOND);
            assert!(!world.within(20 * SECOND, |world| !world.holds(holder)), "seed {seed}");
        }
        refused += world.tally.events.get("a takeover that a renewal overtakes").unwrap_or(&0);
    }
    assert!(refused > 0);
}

#[test]
fn neither_a_waiter_nor_a_holder_that_has_not_agreed_is_deleted() {
    for seed in 0..SEEDS {
        let mut world = World::scene(seed, Definition::default());
        let [holder, waiter, last] = [false, true, true].map(|allows_takeover| {
            let who = world.start_sidecar();
            world.join_allowing_takeover(who, allows_takeover)
        });
        world.wait(5 * SECOND);
        world.silence(holder, FOR_EVER);
        world.silence(waiter, FOR_EVER);
        assert!(world.within(16 * SECOND, |world| world.holds(last)), "seed {seed}");
        assert_eq!(world.takeovers(), 0);
    }
}

#[test]
fn a_holder_that_was_taken_over_rejoins_at_once_with_no_sign_of_loss() {
    for (seed, is_frozen) in (0..SEEDS).flat_map(|seed| [(seed, false), (seed, true)]) {
        let (mut world, [holder, next]) = queue_of(seed, Definition::default());
        let (who, claim) = holder;
        if is_frozen {
            world.silence(holder, 7 * SECOND);
        }
        world.sidecars[who].cut_until = world.now + 7 * SECOND;
        let connection = world.connection_of(who);
        world.disconnect(connection);
        assert!(world.within(TAKEOVER, |world| world.holds(next)), "seed {seed}");
        let queued = |world: &World| world.view(who, claim).reason() == Some(Reason::Queued);
        assert!(world.within(6 * SECOND, queued), "seed {seed}: {:?}", world.view(who, claim));
    }
}

#[test]
fn the_lock_delay_follows_a_takeover_and_not_a_release() {
    for seed in 0..SEEDS {
        let definition = Definition { lock_delay: Duration::from_secs(2), ..Definition::default() };
        let (mut world, [first, second, third]) = queue_of(seed, definition);
        // Its promise is not handed back, so its node stays for about as long as a waiter would wait.
        world.sidecars[first.0].users.clear();
        world.call(first.0, |engine, _| engine.step_down(first.1, Reason::SteppedDown.because("asked to")));
        assert!(world.within(TAKEOVER, |world| world.holds(second)), "seed {seed}");
        world.wait(SECOND);
        world.silence(second, FOR_EVER);
        assert!(world.within(TAKEOVER, |world| world.takeovers() == 1), "seed {seed}");
        assert!(!world.within(1950 * MS, |world| world.holds(third)), "seed {seed}");
        assert!(world.within(200 * MS, |world| world.holds(third)), "seed {seed}");
    }
}

#[test]
fn a_holder_is_taken_over_by_its_own_period_whatever_the_timeout_has_become() {
    for (seed, timeout) in (0..SEEDS).flat_map(|seed| [(seed, 4), (seed, 30)]) {
        let (mut world, [holder]) = queue_of(seed, Definition::default());
        world.locks[0].wanted.session_timeout = Duration::from_secs(timeout);
        world.wait(2 * SECOND);
        let who = world.start_sidecar();
        let next = world.join(who);
        assert!(!world.within(20 * SECOND, |world| !world.holds(holder)), "seed {seed}");
        world.silence(holder, FOR_EVER);
        assert!(!world.within(5 * SECOND, |world| world.holds(next)), "seed {seed}");
        assert!(world.within(TAKEOVER - 5 * SECOND, |world| world.holds(next)), "seed {seed}");
    }
}

#[test]
fn a_holder_in_its_grace_goes_on_renewing_until_it_falls_silent() {
    for seed in 0..SEEDS {
        let (mut world, [(who, claim), next]) = queue_of(seed, Definition::default());
        let ask = |world: &mut World| {
            world.call(who, |engine, now| engine.promise(claim, Promisee::Reader(7), Duration::MAX, now))
        };
        world.call(who, |engine, _| engine.allow_grace(claim, 7, Duration::from_secs(60)));
        ask(&mut world);
        world.call(who, |engine, _| engine.step_down(claim, Reason::SteppedDown.because("asked to")));
        for _ in 0..20 {
            assert!(!world.within(SECOND, |world| world.holds(next)), "seed {seed}");
            assert!(ask(&mut world).is_some(), "seed {seed}");
        }
        let promised = world.sidecars[who].clock.reaches(world.view(who, claim).lease_until);
        world.silence((who, claim), FOR_EVER);
        assert!(world.within(TAKEOVER, |world| world.holds(next)) && world.now > promised, "seed {seed}");
    }
}

#[test]
fn any_holder_of_a_semaphore_is_followed_and_each_renewal_wakes_one_waiter() {
    for seed in 0..SEEDS {
        let definition = Definition { mode: Mode::Semaphore, permits: 3, ..Definition::default() };
        let (mut world, queue) = queue_of::<6>(seed, definition);
        let wake_ups = |world: &World| [4, 5].map(|who| world.sidecars[who].wake_ups);
        let before = wake_ups(&world);
        world.wait(5 * SECOND);
        assert_eq!(wake_ups(&world), before, "seed {seed}");
        for (silent, heir) in [(seed as usize % 3, 3), (3, 4), ((seed as usize + 1) % 3, 5)] {
            world.silence(queue[silent], FOR_EVER);
            assert!(world.within(TAKEOVER, |world| world.holds(queue[heir])), "seed {seed}, heir {heir}");
            world.wait(100 * MS);
        }
    }
}

#[test]
fn a_semaphore_s_holder_is_followed_past_one_that_died_before_its_grant() {
    for seed in 0..SEEDS {
        let definition = Definition { mode: Mode::Semaphore, permits: 2, ..Definition::default() };
        let (mut world, [first, second, third, next]) = queue_of(seed, definition);
        world.silence(third, FOR_EVER);
        world.release(second.0, second.1);
        world.wait(100 * MS);
        world.silence(first, FOR_EVER);
        assert!(world.within(TAKEOVER, |world| world.holds(next)), "seed {seed}");
    }
}

#[test]
fn a_renewal_takes_the_place_of_the_round_s_write() {
    let (mut world, queue) = queue_of::<3>(0, Definition::default());
    let before = queue.map(|(who, _)| world.sidecars[who].sent.len());
    world.wait(60 * SECOND);
    let count = |who: usize, wanted: fn(&Request) -> bool| {
        world.sidecars[who].sent[before[who]..].iter().filter(|request| wanted(request)).count()
    };
    let rounds = |who| count(who, |request| *request == Request::Sync);
    let writes = |who| count(who, |request| matches!(request, Request::Write(_)));
    assert!(rounds(0) > 45 && writes(0).abs_diff(rounds(0)) <= 1 && writes(1) <= rounds(1) + 1 && writes(2) == 0);
    assert!(count(0, |_| true) <= 2 * rounds(0) + 1 && count(2, |_| true) <= 2 * rounds(2) + 1);
}

#[test]
fn a_renewal_node_that_is_deleted_ends_its_own_grant_and_no_other() {
    for seed in 0..SEEDS {
        let definition = Definition { mode: Mode::Semaphore, permits: 3, ..Definition::default() };
        let mut world = World::scene(seed, definition);
        let who = world.start_sidecar();
        let holders = [(); 3].map(|()| world.join_allowing_takeover(who, true));
        world.wait(5 * SECOND);
        world.commit(0, vec![Op::Delete(world.renewal_node().expect("it holds"))], Cause::Hand);
        world.wait(20 * SECOND);
        assert_eq!(world.tally.endings.clone(), [(Reason::LeaseLapsed, 1)].into(), "seed {seed}");
        assert!(holders.iter().all(|holder| world.holds(*holder)), "seed {seed}");
    }
}

#[test]
fn a_renewal_node_that_a_busy_server_refuses_is_made_later() {
    for seed in 0..SEEDS {
        let (mut world, [first, second, third]) = queue_of(seed, Definition::default());
        let server = world.server_of(second);
        world.quorum.servers[server].busy_until = world.now + 50 * MS;
        world.release(first.0, first.1);
        assert!(world.within(3 * SECOND, |world| world.holds(second)), "seed {seed}");
        assert!(!world.within(10 * SECOND, |world| !world.holds(second)), "seed {seed}");
        world.silence(second, FOR_EVER);
        assert!(world.within(TAKEOVER, |world| world.holds(third)), "seed {seed}");
    }
}

#[test]
fn waiters_keep_their_order_through_an_outage() {
    for seed in 0..SEEDS {
        let (mut world, [_, waiters @ ..]) = queue_of::<4>(seed, Definition::default());
        world.assert_order_outlasts_an_outage(&waiters, 30 * SECOND, seed);
    }
}

#[test]
fn no_schedule_of_silent_holders_on_changing_locks_breaks_a_guarantee() {
    let mut total = Tally::default();
    for seed in 0..600 {
        let mut world = World::new(seed, Assumptions::KEPT, false);
        let faults = ["race with a takeover", "race with a takeover", "killed sidecar", "silent stranger"];
        world.climate.faults.splice(1.., faults.map(fault));
        (world.climate.takeover_percent, world.climate.keyed_percent) = (85, 0);
        world.climate.admin_pause = 6 * SECOND;
        world.locks.truncate(1);
        world.run();
        assert_eq!(world.ledger.breaches.first(), None, "seed {seed}");
        total.merge(world.tally);
    }
    for kind in [
        "that is reported",
        "that a renewal overtakes",
        "in a semaphore",
        "under a lock delay",
        "after a change of timeout",
        "on a shared path",
    ] {
        let count = total.events.get(format!("a takeover {kind}").as_str()).unwrap_or(&0);
        assert!(*count >= 10, "only {count} schedules reached a takeover {kind}: {:?}", total.events);
    }
}
