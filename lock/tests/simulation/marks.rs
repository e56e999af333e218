//! What it costs to learn a lock's marks when there are many, and that none is missed.

use std::time::Duration;

use zklock_lock::engine::{ClaimSpec, Request, State};
use zklock_lock::{Definition, Reason};

use crate::dice::{MS, SECOND};
use crate::ledger::{Breach, Cause};
use crate::operator::abandoned_mark;
use crate::world::{Assumptions, World};

const LISTING: &[&str] = &["list"];
const SUBSCRIPTION: &[&str] = &["stat", "watch", "list"];
const STAT: &[&str] = &["stat"];

/// One sidecar, and a lock with a long delay and this many marks. Its servers report every change.
fn with_marks(seed: u64, marks: usize) -> World {
    let mut world = World::scene(seed, Definition { lock_delay: Duration::from_secs(600), ..Definition::default() });
    world.climate.unreported_percent = 0;
    world.start_sidecar();
    (0..marks).for_each(|key| abandon(&mut world, &key.to_string()));
    world
}

fn abandon(world: &mut World, key: &str) {
    world.commit(0, vec![abandoned_mark(&world.locks[0].path, key)], Cause::Request);
}

/// Tries for a key, and leaves again. Returns why it was not granted, and what the sidecar asked about the marks.
fn try_key(world: &mut World, key: &str) -> (Option<Reason>, Vec<&'static str>) {
    let lock = world.locks[0].path.clone();
    let dir = lock.marks();
    world.sidecars[0].sent.clear();
    let spec = ClaimSpec { key: Some(key.into()), ..ClaimSpec::new(lock) };
    let claim = world.open_stream(0, spec);
    world.wait(SECOND);
    let reason = world.view(0, claim).reason();
    world.release(0, claim);
    world.wait(SECOND);
    let about_marks = |request: &Request| match request {
        Request::Children { path, .. } | Request::ChildrenAndStat(path) if *path == dir => Some("list"),
        Request::Stat { path, .. } if *path == dir => Some("stat"),
        Request::WatchTree(path) if *path == dir => Some("watch"),
        _ => None,
    };
    (reason, world.sidecars[0].sent.iter().filter_map(about_marks).collect())
}

fn assert_acquires_cost(world: &mut World, costs: &[&[&'static str]]) {
    for cost in costs {
        assert_eq!(try_key(world, "free"), (None, cost.to_vec()));
    }
}

/// The sidecar has cached the marks.
fn following(seed: u64) -> World {
    let mut world = with_marks(seed, 9);
    assert_acquires_cost(&mut world, &[LISTING, SUBSCRIPTION, STAT, STAT]);
    world
}

#[test]
fn a_few_marks_are_listed_each_time() {
    assert_acquires_cost(&mut with_marks(1, 8), &[LISTING; 3]);
}

#[test]
fn a_mark_that_only_the_watch_has_reported_delays_its_key() {
    for seed in 0..10 {
        let mut world = following(seed);
        abandon(&mut world, "a");
        assert_eq!(try_key(&mut world, "a"), (Some(Reason::LockDelay), STAT.to_vec()), "seed {seed}");
    }
}

#[test]
fn a_mark_that_the_watch_has_not_reported_is_found_by_a_listing() {
    let mut world = following(1);
    world.climate.unreported_percent = 100;
    abandon(&mut world, "a");
    assert_eq!(try_key(&mut world, "a"), (Some(Reason::LockDelay), [STAT, LISTING].concat()));
}

#[test]
fn the_watch_is_dropped_when_more_marks_have_changed_than_there_were() {
    let mut world = following(1);
    (10..20).for_each(|key| abandon(&mut world, &key.to_string()));
    world.wait(SECOND);
    assert!(world.connections.iter().all(|connection| connection.peer.tree_watches.is_empty()));
    assert_acquires_cost(&mut world, &[LISTING, SUBSCRIPTION, STAT]);
}

#[test]
fn a_new_connection_begins_with_nothing_cached() {
    let mut world = following(1);
    (0..world.connections.len()).for_each(|connection| world.disconnect(connection));
    world.wait(SECOND);
    assert_acquires_cost(&mut world, &[LISTING, SUBSCRIPTION, STAT]);
}

/// Has holders pass the lock on, so that sidecars come to cache the marks. Now and then one is killed instead.
fn keep_passing_on(world: &mut World) {
    if world.calm {
        return;
    }
    for who in world.living() {
        let mut claims = world.sidecars[who].users.keys().copied();
        let held = |claim: &_| world.sidecars[who].engine.view(*claim).is_some_and(|view| view.state == State::Held);
        let Some(claim) = claims.find(held) else { continue };
        if world.dice.percent(8) {
            world.kill_sidecar(who);
        } else {
            world.when_awake(who, world.now, move |world| {
                world.release(who, claim);
                world.open_claim(who, 0);
            });
        }
    }
    let pause = world.dice.between(50 * MS, 500 * MS);
    world.after(pause, keep_passing_on);
}

/// The usual use and faults, on one busy lock with a delay and many marks. Returns the first breach.
fn busy_schedule(seed: u64, assumptions: Assumptions) -> Option<(Breach, String)> {
    let mut world = World::new(seed, assumptions, false);
    (world.climate.faultless, world.climate.other_marks) = (false, 12);
    world.locks.truncate(1);
    world.locks[0].wanted.lock_delay = Duration::from_secs(3);
    world.after(SECOND, keep_passing_on);
    world.run();
    world.ledger.breaches.first().cloned()
}

const BUSY_SCHEDULES: u64 = 300;

#[test]
fn no_schedule_with_cached_marks_breaks_a_guarantee() {
    for seed in 0..BUSY_SCHEDULES {
        assert_eq!(busy_schedule(seed, Assumptions::KEPT), None, "seed {seed}");
    }
}

/// Only the cache believes a directory's stat. So this fails if those schedules' delays no longer rest on the cache.
#[test]
fn the_checker_finds_cut_delays_when_a_stat_hides_new_marks() {
    let hiding = Assumptions { counts_children: false, ..Assumptions::KEPT };
    let cuts_a_delay = |seed: &u64| matches!(busy_schedule(*seed, hiding), Some((Breach::DelayCut, _)));
    assert_eq!((0..BUSY_SCHEDULES).filter(cuts_a_delay).take(5).count(), 5);
}
