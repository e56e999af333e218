//! What a sidecar makes of old data by itself, with no floor and no operator to help.

use std::time::Duration;

use zklock_lock::engine::{ClaimSpec, Promisee};
use zklock_lock::{Access, Definition, Interop, Mode, Reason, Recipe, Token};

use crate::backups::Backup;
use crate::dice::{MS, Micros, SECOND};
use crate::ledger::Breach;
use crate::scene::Contender;
use crate::world::World;

const SEEDS: u64 = 30;
const T: Micros = 10 * SECOND;
/// Less than a timeout, and enough to reconnect and join.
const PROMPTLY: Micros = 6 * SECOND;
const FOR_EVER: Micros = 1 << 50;

impl World {
    /// Its lock is defined, and stays so in any backup.
    fn defined_scene(seed: u64, definition: Definition) -> World {
        let mut world = World::scene(seed, definition);
        world.wait(SECOND);
        world
    }

    fn newcomer(&mut self) -> Contender {
        let who = self.start_sidecar();
        self.join(who)
    }

    fn contend(&mut self, who: usize, access: Access) -> Contender {
        let lock = self.locks[0].path.clone();
        (who, self.open_stream(who, ClaimSpec { access, rejoin: true, ..ClaimSpec::new(lock) }))
    }

    fn says(&self, (who, claim): Contender, reason: Reason) -> bool {
        self.view(who, claim).reason() == Some(reason)
    }

    fn elect(&mut self) {
        self.stop_ensemble(50 * MS);
        self.wait(3 * SECOND);
    }

    /// It has just been promised all of its lease.
    fn freeze_holder(&mut self, (who, claim): Contender) {
        self.wait(2 * SECOND);
        let promised = self.call(who, |engine, now| engine.promise(claim, Promisee::Reader(1), Duration::MAX, now));
        assert!(promised.is_some(), "it holds");
        self.sidecars[who].frozen_until = FOR_EVER;
    }

    /// A holder that has seen an election since the backup.
    fn holder_ahead_of_a_backup(&mut self) -> (Contender, Backup) {
        let backup = self.back_up();
        self.elect();
        self.quorum.zxid += 1000;
        (self.newcomer(), backup)
    }
}

#[test]
fn old_data_is_refused_without_spinning_until_there_is_a_new_root() {
    for seed in 0..SEEDS {
        let mut world = World::defined_scene(seed, Definition::default());
        let (holder, backup) = world.holder_ahead_of_a_backup();
        world.restore(backup, 50 * MS);
        assert!(world.within(PROMPTLY, |world| world.says(holder, Reason::StaleData)), "seed {seed}");
        // Other contenders may have had any token of that election, so it does not help that the zxids catch up.
        world.quorum.zxid += 2000;
        let sent = world.sidecars[holder.0].sent.len();
        assert!(!world.within(60 * SECOND, |world| !world.says(holder, Reason::StaleData)), "seed {seed}");
        assert!(world.sidecars[holder.0].sent.len() - sent < 250, "seed {seed}");
        world.remove_root();
        assert!(world.within(T + PROMPTLY, |world| world.holds(holder)), "seed {seed}");
    }
}

#[test]
fn a_root_that_its_operator_keeps_is_used_again_once_its_tokens_have_caught_up() {
    for seed in 0..SEEDS {
        let mut world = World::defined_scene(seed, Definition { owner: Some("it".into()), ..Definition::default() });
        let (holder, backup) = world.holder_ahead_of_a_backup();
        world.restore(backup, 50 * MS);
        assert!(world.within(PROMPTLY, |world| world.says(holder, Reason::StaleData)), "seed {seed}");
        world.quorum.zxid += 2000;
        assert!(!world.within(25 * SECOND, |world| world.holds(holder)), "seed {seed}");
        assert!(world.within(15 * SECOND, |world| world.holds(holder)), "seed {seed}");
    }
}

#[test]
fn a_floor_that_is_lowered_counts_on_the_same_connection() {
    for seed in 0..SEEDS {
        let mut world = World::defined_scene(seed, Definition::default());
        let who = world.start_sidecar();
        world.wait(SECOND);
        // As far as the operator knew.
        world.lost_data = true;
        world.call(who, |engine, _| engine.set_floor(Some(Token(i64::MAX))));
        let contender = world.contend(who, Access::Write);
        assert!(world.within(PROMPTLY, |world| world.says(contender, Reason::StaleData)), "seed {seed}");
        assert!(world.within(T + PROMPTLY, |world| world.holds(contender)), "seed {seed}");
    }
}

/// The backup lacks the frozen holder's node. It comes back in a later election, so its tokens do not fall.
fn lose_the_holder(seed: u64, keeps_the_waiters_session: bool) -> (World, Contender) {
    let mut world = World::defined_scene(seed, Definition::default());
    let early = keeps_the_waiters_session.then(|| world.start_sidecar());
    world.wait(SECOND);
    let backup = world.back_up();
    let holder = world.newcomer();
    let who = early.unwrap_or_else(|| world.start_sidecar());
    let waiter = world.join(who);
    world.freeze_holder(holder);
    world.restore(backup, 50 * MS);
    (world, waiter)
}

#[test]
fn a_waiter_that_has_lost_its_node_or_its_session_waits_for_the_lost_holder() {
    for seed in 0..2 * SEEDS {
        let (mut world, waiter) = lose_the_holder(seed, seed % 2 == 0);
        assert!(world.within(PROMPTLY, |world| world.says(waiter, Reason::Settling)), "seed {seed}");
        assert!(world.within(T + SECOND, |world| world.holds(waiter)), "seed {seed}");
    }
}

/// This is what is left, and it shows that the case above is a race.
#[test]
fn the_checker_finds_an_overlap_when_a_sidecar_has_no_sign_of_the_loss() {
    let (mut world, _) = lose_the_holder(0, true);
    let who = world.start_sidecar();
    let newcomer = world.contend(who, Access::Write);
    world.run_until(|world| world.holds(newcomer));
    assert!(matches!(world.ledger.breaches[..], [(Breach::Overlap, _), ..]));
}

#[test]
fn a_waiter_that_was_cut_off_until_its_session_was_lost_waits_for_the_lost_holder() {
    for seed in 0..SEEDS {
        let mut world = World::defined_scene(seed, Definition::default());
        let backup = world.back_up();
        let (holder, waiter) = (world.newcomer(), world.newcomer());
        world.sidecars[waiter.0].frozen_until = world.now + 2 * T + 2 * SECOND;
        world.wait(2 * T);
        world.freeze_holder(holder);
        world.restore(backup, 50 * MS);
        assert!(world.within(T + PROMPTLY, |world| world.holds(waiter)), "seed {seed}");
    }
}

#[test]
fn a_session_that_is_gone_too_soon_is_a_sign_even_under_the_same_leader() {
    for seed in 0..SEEDS {
        let mut world = World::defined_scene(seed, Definition::default());
        let backup = world.back_up();
        world.elect();
        let (holder, waiter) = (world.newcomer(), world.newcomer());
        world.freeze_holder(holder);
        world.sidecars[waiter.0].frozen_until = world.now + 500 * MS;
        world.restore(backup, 50 * MS);
        world.wait(100 * MS);
        world.quorum.zxid += 1000;
        assert!(world.within(T + PROMPTLY, |world| world.holds(waiter)), "seed {seed}");
    }
}

#[test]
fn a_writer_s_node_that_comes_back_stays_for_the_reader_that_it_became() {
    for seed in 0..SEEDS {
        let mut world = World::defined_scene(seed, Definition { mode: Mode::ReadWrite, ..Definition::default() });
        let ((who, claim), waiter) = (world.newcomer(), world.newcomer());
        let backup = world.back_up();
        world.call(who, |engine, _| engine.downgrade(claim));
        assert!(world.within(SECOND, |world| world.view(who, claim).access == Access::Read), "seed {seed}");
        world.restore(backup, 50 * MS);
        assert!(world.within(T + PROMPTLY, |world| world.holds(waiter)), "seed {seed}");
    }
}

#[test]
fn a_released_node_that_comes_back_keeps_a_revived_waiter_from_the_lost_holder_s_lock() {
    for seed in 0..2 * SEEDS {
        let mut world = World::defined_scene(seed, Definition::default());
        let who = world.start_sidecar();
        let (first, waiter) = (world.join_allowing_takeover(who, seed % 2 == 0), world.newcomer());
        world.wait(100 * MS);
        let backup = world.back_up();
        world.sidecars[waiter.0].frozen_until = world.now + 2 * T + 2 * SECOND;
        world.release(first.0, first.1);
        let holder = world.newcomer();
        world.wait(world.sidecars[waiter.0].frozen_until - world.now - 2 * SECOND - 100 * MS);
        world.freeze_holder(holder);
        world.restore(backup, 50 * MS);
        // Its token is the lower one: only a floor or a new root prevents that.
        world.run_until(|world| world.holds(waiter));
        assert!(world.ledger.breaches.iter().all(|(breach, _)| *breach == Breach::TokenFell), "seed {seed}");
    }
}

#[test]
fn a_waiter_that_meets_the_renewal_that_it_last_saw_does_not_take_over_at_once() {
    for seed in 0..SEEDS {
        let mut world = World::defined_scene(seed, Definition::default());
        let who = world.start_sidecar();
        let (holder, waiter) = (world.join_allowing_takeover(who, true), world.newcomer());
        world.wait(100 * MS);
        let backup = world.back_up();
        let connection = world.connection_of(waiter.0);
        world.sidecars[waiter.0].cut_until = world.now + 7 * SECOND;
        world.disconnect(connection);
        world.wait(5 * SECOND);
        world.freeze_holder(holder);
        world.restore(backup, 50 * MS);
        assert!(world.within(T + PROMPTLY, |world| world.holds(waiter)), "seed {seed}");
    }
}

/// A node on a shared path outlasts the root, and the lock that is defined next need not queue behind it.
#[test]
fn a_grace_ends_with_the_definition() {
    for seed in 0..2 * SEEDS {
        let interop = Some(Interop { path: "/legacy/mutex".into(), recipe: Recipe::Curator });
        let mut world = World::defined_scene(seed, Definition { interop, ..Definition::default() });
        let (who, lock) = (world.start_sidecar(), world.locks[0].path.clone());
        let claim = world.open_stream(who, ClaimSpec::new(lock));
        // Returns whether it still has a promise after so many seconds of asking.
        let work = |world: &mut World, seconds: u64| {
            let mut promise = None;
            for _ in 0..seconds * 4 {
                world.wait(250 * MS);
                promise = world.call(who, |engine, now| engine.promise(claim, Promisee::Reader(7), Duration::MAX, now));
            }
            promise.is_some()
        };
        assert!(work(&mut world, 2), "seed {seed}");
        let backup = world.back_up();
        world.elect();
        world.call(who, |engine, _| engine.allow_grace(claim, 7, Duration::from_secs(600)));
        assert!(work(&mut world, 1), "seed {seed}");
        world.call(who, |engine, _| engine.step_down(claim, Reason::SteppedDown.because("asked to")));
        assert!(work(&mut world, 15), "seed {seed}");
        if seed % 2 == 1 {
            world.restore(backup, 50 * MS);
            assert!(!work(&mut world, 4), "seed {seed}");
        }
        (world.lost_data, world.locks[0].wanted.interop) = (true, None);
        world.remove_root();
        let other = world.start_sidecar();
        let next = world.contend(other, Access::Write);
        assert!(!work(&mut world, 1), "seed {seed}");
        assert!(world.within(T + PROMPTLY, |world| world.holds(next)), "seed {seed}");
    }
}

#[test]
fn a_definition_that_goes_back_is_a_sign() {
    for seed in 0..SEEDS {
        let mut world = World::defined_scene(seed, Definition::default());
        let (who, claim) = world.newcomer();
        world.release(who, claim);
        world.wait(SECOND);
        let backup = world.back_up();
        world.locks[0].wanted.uid = Some("edited".into());
        world.reconcile(0);
        let holder = world.newcomer();
        world.freeze_holder(holder);
        world.restore(backup, 50 * MS);
        world.wait(100 * MS);
        let contender = world.contend(who, Access::Write);
        assert!(world.within(T + PROMPTLY, |world| world.holds(contender)), "seed {seed}");
    }
}

#[test]
fn a_waiter_that_is_still_in_the_queue_waits_after_a_sign_too() {
    for seed in 0..SEEDS {
        let mut world = World::defined_scene(seed, Definition::default());
        let ((who, claim), waiter) = (world.newcomer(), world.newcomer());
        let backup = world.back_up();
        world.locks[0].wanted.uid = Some("edited".into());
        world.reconcile(0);
        world.wait(SECOND);
        world.restore(backup, 50 * MS);
        world.wait(3 * SECOND);
        world.release(who, claim);
        assert!(!world.within(5 * SECOND, |world| world.holds(waiter)), "seed {seed}");
        assert!(world.within(T, |world| world.holds(waiter)), "seed {seed}");
    }
}

#[test]
fn a_timeout_that_was_lowered_just_before_a_loss_is_still_waited_for() {
    for seed in 0..SEEDS {
        let long = Duration::from_secs(40);
        let mut world = World::defined_scene(seed, Definition { session_timeout: long, ..Definition::default() });
        let (holder, waiter) = (world.newcomer(), world.newcomer());
        world.freeze_holder(holder);
        world.locks[0].wanted.session_timeout = Duration::from_secs(4);
        world.reconcile(0);
        world.lose_data(50 * MS).expect("it applies");
        assert!(world.within(50 * SECOND, |world| world.holds(waiter)), "seed {seed}");
    }
}

#[test]
fn an_election_an_outage_and_an_expiry_are_no_signs() {
    for seed in 0..SEEDS {
        let mut world = World::defined_scene(seed, Definition::default());
        let contender @ (who, claim) = world.newcomer();
        let is_granted_again = |world: &mut World| {
            let token = world.view(who, claim).token;
            world.call(who, |engine, _| engine.step_down(claim, Reason::SteppedDown.because("asked to")));
            let ended = |world: &World| world.holds(contender) && world.view(who, claim).token != token;
            let settles = |world: &World| world.says(contender, Reason::Settling);
            world.within(5 * T, |world| ended(world) || settles(world)) && ended(world)
        };
        world.elect();
        assert!(is_granted_again(&mut world), "seed {seed}");
        world.stop_ensemble(2 * T);
        assert!(is_granted_again(&mut world), "seed {seed}");
        world.sidecars[who].frozen_until = world.now + 2 * T;
        world.wait(2 * T + MS);
        assert!(is_granted_again(&mut world), "seed {seed}");
    }
}

#[test]
fn an_expiry_behind_a_late_sync_is_no_sign() {
    let mut expiries = 0;
    for seed in 0..20 * SEEDS {
        let session_timeout = Duration::from_secs(4);
        let mut world = World::defined_scene(seed, Definition { session_timeout, ..Definition::default() });
        (world.climate.expiry_grain, world.climate.ping_lateness) = (1, 970 * MS);
        let contender @ (who, _) = world.newcomer();
        world.wait(T);
        let connection = &world.connections[world.connection_of(who)];
        let (server, session) = (connection.server, connection.peer.session.expect("it is connected"));
        // A follower that awaits a late ping hears none, and so reports no touch, until the session has just expired.
        let deadline = |world: &World| world.quorum.sessions[&session].deadline;
        world.within(2 * T, |world| deadline(world) - world.now < 2100 * MS);
        let until = deadline(&world) + 10 * MS;
        world.quorum.servers[server].down.pass(until);
        assert!(!world.within(2 * T, |world| world.says(contender, Reason::Settling)), "seed {seed}");
        expiries += usize::from(world.sidecars[who].has_lost_a_session);
    }
    assert!(expiries > 0);
}
