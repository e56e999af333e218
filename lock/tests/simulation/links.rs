//! One sidecar's bad link costs the others no more than three timeouts, and an outage costs nobody their place.

use std::time::Duration;

use zklock_lock::Definition;

use crate::dice::{MS, Micros, SECOND};
use crate::faults::BadLink;
use crate::quorum::TICK;
use crate::world::World;

const TIMEOUT: Micros = 4 * SECOND;
const FOR_GOOD: Micros = 3600 * SECOND;

fn scene(seed: u64, timeout: Micros) -> World {
    World::scene(seed, Definition { session_timeout: Duration::from_micros(timeout), ..Definition::default() })
}

/// From those that stop every reply to those that only just stop a lease.
fn bad_links() -> impl Iterator<Item = BadLink> {
    let flapping = [0, 3 * MS, 10 * MS, 20 * MS].map(BadLink::Flapping);
    let slow = [400 * MS, 600 * MS, 750 * MS].map(BadLink::Slow);
    [BadLink::OneWay].into_iter().chain(flapping).chain(slow)
}

/// A lease that is proved in spite of the link is no fault, so the span starts again with it.
fn assert_holder_is_followed_within(span: Micros, link: BadLink, seed: u64) {
    let mut world = scene(seed, TIMEOUT);
    let (spoilt, healthy) = (world.start_sidecar(), world.start_sidecar());
    let (holder, next) = (world.join(spoilt), world.join(healthy));
    world.wait(TIMEOUT + seed * 50 * MS);
    world.spoil_link(spoilt, link, FOR_GOOD);
    let end = world.now + 10 * TIMEOUT;
    while !world.holds(next) && world.now < end {
        let lease = world.view(holder.0, holder.1).lease_until;
        let renewed = |world: &World| world.view(holder.0, holder.1).lease_until > lease;
        assert!(world.within(span, |world| world.holds(next) || renewed(world)), "{link:?}, seed {seed}");
    }
}

#[test]
fn a_holder_that_cannot_prove_its_lease_is_followed_within_three_timeouts() {
    for (link, seed) in bad_links().flat_map(|link| (0..40).map(move |seed| (link, seed))) {
        assert_holder_is_followed_within(3 * TIMEOUT, link, seed);
    }
}

/// Rarely, a handshake gets through just before the session would expire, and nothing does after it.
#[test]
fn a_last_handshake_adds_at_most_a_third_of_a_timeout_and_two_ticks() {
    for seed in 0..400 {
        assert_holder_is_followed_within(3 * TIMEOUT + TIMEOUT / 3 + 2 * TICK, BadLink::Slow(750 * MS), seed);
    }
}

#[test]
fn a_crowd_of_waiters_on_a_bad_link_holds_up_the_queue_no_longer_than_one_would() {
    for (link, seed) in
        bad_links().chain([BadLink::LosesListings]).flat_map(|link| (0..20).map(move |seed| (link, seed)))
    {
        let mut world = scene(seed, TIMEOUT);
        let (spoilt, healthy) = (world.start_sidecar(), world.start_sidecar());
        let holder = world.join(healthy);
        let crowd: Vec<_> = (0..10).map(|_| world.join(spoilt)).collect();
        let last = world.join(healthy);
        world.wait(TIMEOUT);
        world.spoil_link(spoilt, link, FOR_GOOD);
        world.wait(TIMEOUT);
        world.release(holder.0, holder.1);
        let served = |world: &World| world.holds(last) || crowd.iter().any(|waiter| world.holds(*waiter));
        assert!(world.within(3 * TIMEOUT, served), "{link:?}, seed {seed}");
    }
}

#[test]
fn waiters_keep_their_order_through_an_outage_of_many_timeouts() {
    for seed in 0..40 {
        let mut world = scene(seed, 10 * SECOND);
        let sidecars = [(); 4].map(|()| world.start_sidecar());
        let [_, waiters @ ..] = sidecars.map(|who| world.join(who));
        world.assert_order_outlasts_an_outage(&waiters, 60 * SECOND, seed);
    }
}

#[test]
fn a_stream_hears_of_its_holder_in_time_after_the_timeout_is_lowered() {
    for seed in 0..20 {
        let mut world = scene(seed, 30 * SECOND);
        let who = world.start_sidecar();
        let (_, claim) = world.join(who);
        world.wait(seed * SECOND + MS);
        world.locks[0].wanted.session_timeout = Duration::from_secs(4);
        let stopped =
            |world: &World| !world.holds((who, claim)) || world.sidecars[who].users[&claim].stops_at < world.now;
        assert!(!world.within(60 * SECOND, stopped), "seed {seed}");
    }
}
