//! What a crowd of waiters costs ZooKeeper.

use zklock_lock::engine::{ClaimSpec, Kind, Op, Request};
use zklock_lock::queue::MAX_LENGTH;
use zklock_lock::{Definition, Mode, Reason};

use crate::dice::SECOND;
use crate::ledger::Cause;
use crate::scene::Contender;
use crate::world::World;

const CALLERS: usize = 300;

/// The callers join in turn from each sidecar.
fn crowd(permits: u32, sidecars: usize) -> (World, Vec<Contender>) {
    let mut world = World::scene(1, Definition { mode: Mode::Semaphore, permits, ..Definition::default() });
    world.climate.latency = 200;
    world.climate.old_servers = false;
    let sidecars: Vec<_> = (0..sidecars).map(|_| world.start_sidecar()).collect();
    world.wait(SECOND);
    world.traffic.0 = 0;
    let callers = (0..CALLERS).map(|number| world.join(sidecars[number % sidecars.len()])).collect();
    (world, callers)
}

/// The bytes that it takes to serve everyone, when holders leave one at a time, the oldest first or any of them.
fn bytes_to_drain(permits: u32, sidecars: usize, oldest_first: bool) -> usize {
    let (mut world, mut callers) = crowd(permits, sidecars);
    while !callers.is_empty() {
        let holders = callers.len().min(permits as usize);
        assert!(world.within(SECOND, |world| world.holds(callers[holders - 1])), "a permit lies unused");
        let index = if oldest_first { 0 } else { world.dice.index(holders) };
        assert!(world.within(SECOND, |world| world.holds(callers[index])), "a permit lies unused");
        let (who, claim) = callers.remove(index);
        world.release(who, claim);
    }
    world.traffic.0
}

#[test]
fn no_number_of_permits_costs_more_than_three_times_what_ten_do() {
    for (sidecars, oldest_first) in [1, 10, 75, CALLERS].into_iter().flat_map(|count| [(count, true), (count, false)]) {
        let with_ten = bytes_to_drain(10, sidecars, oldest_first);
        for permits in [33, 50, 100, 150] {
            let bytes = bytes_to_drain(permits, sidecars, oldest_first);
            println!("{sidecars} sidecars, {permits} permits, oldest first {oldest_first}: {bytes} to {with_ten}");
            assert!(
                bytes <= 3 * with_ten,
                "{sidecars} sidecars, {permits} permits: {bytes} bytes, and {with_ten} at 10"
            );
        }
    }
}

#[test]
fn a_sidecar_s_waiters_share_one_listing_after_a_reconnect() {
    let (mut world, callers) = crowd(1, 1);
    world.wait(SECOND);
    world.traffic.0 = 0;
    let connection = world.connection_of(0);
    world.disconnect(connection);
    world.wait(SECOND);
    // For each node: its path in the sweep, its name in the listing, and its own watch.
    assert!(world.traffic.0 < CALLERS * 300, "{} bytes", world.traffic.0);
    world.release(callers[0].0, callers[0].1);
    assert!(world.within(SECOND, |world| world.holds(callers[1])));
}

#[test]
fn a_holder_that_reconnects_writes_once_each_to_sweep_to_check_the_data_and_for_its_lease() {
    let mut world = World::scene(1, Definition::default());
    let who = world.start_sidecar();
    let holder = world.join(who);
    world.wait(10 * SECOND);
    let connection = world.connection_of(who);
    world.disconnect(connection);
    world.sidecars[who].sent.clear();
    let token = world.view(who, holder.1).token;
    world.wait(3 * SECOND);
    let is_write = |request: &&Request| matches!(request, Request::Write(_) | Request::Zxid(_));
    assert_eq!(world.sidecars[who].sent.iter().filter(is_write).count(), 3);
    assert!(!world.within(30 * SECOND, |world| world.view(who, holder.1).token != token));
}

/// On an old server the listing can be answered before the claim knows its own node.
#[test]
fn a_full_queue_is_refused_whether_or_not_the_server_gives_a_stat() {
    for old_servers in [false, true] {
        let mut world = World::scene(1, Definition::default());
        world.climate.old_servers = old_servers;
        let (who, path) = (world.start_sidecar(), format!("{}/other-lock-", world.locks[0].path.queue()));
        let create = Op::Create { path, data: Vec::new(), kind: Kind::EphemeralSequential, acl: Vec::new() };
        world.commit(0, vec![create; MAX_LENGTH], Cause::Request);
        let lock = world.locks[0].path.clone();
        let spec = ClaimSpec::new(lock);
        let claim = world.open_stream(who, spec);
        assert!(world.within(SECOND, |world| world.view(who, claim).reason() == Some(Reason::QueueFull)));
    }
}
