//! Corners that random schedules seldom reach. Each fixes the conditions, since a seed's meaning moves with the code.

use std::time::Duration;

use zklock_lock::{Definition, Interop, Mode, Recipe};

use crate::dice::SECOND;
use crate::faults::FAULTS;
use crate::world::{Assumptions, World};

/// Runs schedules that begin with one keyless lock of this definition, and have only this fault.
fn holds_under(fault: &str, definition: Definition, arrange: impl Fn(&mut World)) {
    for seed in 0..200 {
        let mut world = World::new(seed, Assumptions::KEPT, false);
        world.climate.faults = vec![FAULTS.iter().position(|(name, _)| *name == fault).expect("a known fault")];
        (world.climate.faultless, world.climate.keyed_percent) = (false, 0);
        world.locks.truncate(1);
        world.locks[0].wanted = definition.clone();
        arrange(&mut world);
        world.run();
        assert_eq!(world.ledger.breaches.first(), None, "seed {seed}");
    }
}

#[test]
fn a_refused_delete_does_not_leave_a_semaphore_s_gate_shut() {
    let interop = Some(Interop { path: "/legacy/gated".into(), recipe: Recipe::Curator });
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
