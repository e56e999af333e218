//! Many callers of one sidecar, each on a key of its own, whose releases share transactions.

use zklock_lock::Definition;
use zklock_lock::engine::{ClaimSpec, Op, Request};

use crate::dice::{MS, SECOND};
use crate::ledger::Cause;
use crate::scene::Contender;
use crate::world::{Assumptions, World};

const CALLERS: usize = 64;

fn open_key(world: &mut World, who: usize, key: usize) -> Contender {
    let (lock, key) = (world.locks[0].path.clone(), Some(key.to_string()));
    (who, world.open_stream(who, ClaimSpec { key, ..ClaimSpec::new(lock) }))
}

/// A sidecar that has held this many keys for a while.
fn holding(seed: u64, keys: usize) -> (World, Vec<Contender>) {
    let mut world = World::scene(seed, Definition::default());
    let who = world.start_sidecar();
    let holders: Vec<_> = (0..keys).map(|key| open_key(&mut world, who, key)).collect();
    assert!(world.within(10 * SECOND, |world| holders.iter().all(|holder| world.holds(*holder))));
    world.wait(200 * MS);
    world.sidecars[who].sent.clear();
    (world, holders)
}

fn release_all(world: &mut World, holders: &[Contender]) {
    for (who, claim) in holders {
        world.release(*who, *claim);
    }
}

/// For each of the sidecar's transactions that deletes contenders' nodes, how many it deletes.
fn releases(world: &World, who: usize) -> Vec<usize> {
    let is_release = |op: &&Op| matches!(op, Op::Delete(path) if path.contains("/keys/") && path.contains("/_c_"));
    let count = |request: &Request| match request {
        Request::Write(ops) => ops.iter().filter(is_release).count(),
        _ => 0,
    };
    world.sidecars[who].sent.iter().map(count).filter(|count| *count > 0).collect()
}

fn no_key_is_left(world: &World) -> bool {
    world.quorum.tree.below(&world.locks[0].path.keys()).next().is_none()
}

#[test]
fn a_lone_release_is_sent_at_once() {
    let (mut world, holders) = holding(1, CALLERS);
    release_all(&mut world, &holders[..1]);
    assert_eq!(releases(&world, 0), [1]);
}

#[test]
fn releases_that_come_together_share_transactions_of_a_bounded_size() {
    let (mut world, holders) = holding(1, 300);
    release_all(&mut world, &holders);
    assert!(world.within(SECOND, no_key_is_left));
    let sizes = releases(&world, 0);
    assert_eq!(sizes.iter().sum::<usize>(), 300);
    assert!(sizes.len() <= 14 && sizes.iter().all(|size| *size <= 32), "{sizes:?}");
}

#[test]
fn a_key_that_has_a_waiter_or_has_lost_its_node_keeps_no_other_from_being_released() {
    for seed in 0..20 {
        let (mut world, holders) = holding(seed, CALLERS);
        let other = world.start_sidecar();
        let waiter = open_key(&mut world, other, 20);
        world.wait(SECOND);
        let directory = format!("{}/50", world.locks[0].path.keys());
        let (node, _) = world.quorum.tree.below(&directory).next().expect("it is held");
        world.commit(0, vec![Op::Delete(node.to_string()), Op::Delete(directory)], Cause::Hand);

        release_all(&mut world, &holders);
        assert!(world.within(SECOND, |world| world.holds(waiter)), "seed {seed}");
        release_all(&mut world, &[waiter]);
        assert!(world.within(SECOND, no_key_is_left), "seed {seed}");
    }
}

/// Opens claims on many keys, and a little later releases them together. Sidecars have some keys in common.
fn keep_bursting(world: &mut World) {
    let Some(who) = world.dice.among(world.living()).filter(|_| !world.calm) else { return };
    world.when_awake(who, world.now, move |world| {
        let first = world.dice.index(60);
        let claims: Vec<_> = (first..first + 16).map(|key| open_key(world, who, key)).collect();
        let end = world.now + world.dice.span(2 * SECOND);
        world.when_awake(who, end, move |world| release_all(world, &claims));
    });
    let pause = world.dice.between(SECOND / 2, 4 * SECOND);
    world.after(pause, keep_bursting);
}

#[test]
fn no_schedule_with_shared_releases_breaks_a_guarantee() {
    let mut shared = 0;
    for seed in 0..150 {
        let mut world = World::new(seed, Assumptions::KEPT, false);
        world.after(SECOND, keep_bursting);
        world.run();
        assert_eq!(world.ledger.breaches.first(), None, "seed {seed}");
        shared += (0..world.sidecars.len()).flat_map(|who| releases(&world, who)).filter(|size| *size > 1).count();
    }
    assert!(shared >= 150, "only {shared} transactions were shared");
}
