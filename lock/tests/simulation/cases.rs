//! Corners that random schedules seldom reach. Each fixes the conditions, since a seed's meaning moves with the code.

use std::time::Duration;

use zklock_lock::engine::{ClaimSpec, Promisee};
use zklock_lock::{Access, Definition, Interop, Mode, Reason, Recipe};

use crate::dice::{MS, SECOND};
use crate::faults;
use crate::world::{Assumptions, World};

/// Runs schedules that begin with one keyless lock of this definition, and have only this fault.
fn holds_under(fault: &str, definition: Definition, arrange: impl Fn(&mut World)) {
    for seed in 0..200 {
        let mut world = World::new(seed, Assumptions::KEPT, false);
        world.climate.faults = vec![faults::fault(fault)];
        (world.climate.faultless, world.climate.keyed_percent) = (false, 0);
        world.locks.truncate(1);
        world.locks[0].wanted = definition.clone();
        arrange(&mut world);
        world.run();
        assert_eq!(world.ledger.breaches.first(), None, "seed {seed}");
    }
}

#[test]
fn a_refused_delete_does_not_leave_a_semaphore_s_mutex_held() {
    let interop = Some(Interop { path: "/legacy/semaphore".into(), recipe: Recipe::Curator });
    holds_under(
        "busy server",
        Definition { mode: Mode::Semaphore, permits: 2, interop, ..Definition::default() },
        |_| {},
    );
}

#[test]
fn a_holder_from_before_the_timeout_was_lowered_promises_nothing_past_the_settling() {
    holds_under("lost data", Definition::default(), |world| {
        (world.old_leases_until, world.climate.admin_pause) = (12 * SECOND, 1 << 50);
        world.at(SECOND, |world| {
            world.locks[0].wanted.session_timeout = Duration::from_secs(4);
            world.reconcile(0);
        });
    });
}

#[test]
fn readers_that_release_a_key_together_leave_no_directory() {
    for seed in 0..200 {
        let mut world = World::scene(seed, Definition { mode: Mode::ReadWrite, ..Definition::default() });
        world.climate.latency = 200;
        let sidecars = [(); 2].map(|()| world.start_sidecar());
        world.wait(SECOND);
        let lock = world.locks[0].path.clone();
        let spec = ClaimSpec { key: Some("a".into()), access: Access::Read, ..ClaimSpec::new(lock) };
        let readers = sidecars.map(|who| (who, world.open_stream(who, spec.clone())));
        assert!(world.within(5 * SECOND, |world| readers.iter().all(|reader| world.holds(*reader))), "seed {seed}");
        readers.into_iter().for_each(|(who, claim)| world.release(who, claim));
        let keys = world.locks[0].path.keys();
        assert!(world.within(SECOND, |world| world.quorum.tree.below(&keys).next().is_none()), "seed {seed}");
    }
}

#[test]
fn a_holder_that_is_checked_on_a_busy_server_still_learns_that_the_permits_were_lowered() {
    for seed in 0..100 {
        let mut world = World::scene(seed, Definition { mode: Mode::Semaphore, permits: 2, ..Definition::default() });
        let sidecars = [(); 2].map(|()| world.start_sidecar());
        let [_, newest] = sidecars.map(|who| world.join(who));
        let until = world.now + 5 * SECOND;
        world.quorum.servers.iter_mut().for_each(|server| server.busy_until = until);
        world.locks[0].wanted.permits = 1;
        assert!(world.within(15 * SECOND, |world| !world.holds(newest)), "seed {seed}");
    }
}

#[test]
fn a_lease_that_lapses_in_a_grace_is_followed_by_the_lock_delay() {
    for seed in 0..40 {
        let mut world = World::scene(seed, Definition { lock_delay: Duration::from_secs(60), ..Definition::default() });
        let sidecars = [(); 2].map(|()| world.start_sidecar());
        let [(who, claim), next] = sidecars.map(|who| world.join(who));
        // It asks for one promise in its grace, and is then frozen until just after that has run out.
        let until = world.call(who, |engine, now| {
            engine.allow_grace(claim, 7, Duration::from_secs(60));
            engine.promise(claim, Promisee::Reader(7), Duration::MAX, now).expect("it holds");
            engine.step_down(claim, Reason::SteppedDown.because("asked to"));
            engine.promise(claim, Promisee::Reader(7), Duration::MAX, now).expect("it is in its grace")
        });
        world.sidecars[who].frozen_until = world.sidecars[who].clock.reaches(until) + 50 * MS;
        assert!(!world.within(40 * SECOND, |world| world.holds(next)), "seed {seed}");
    }
}
