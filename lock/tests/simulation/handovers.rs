//! What a handover of an exclusive lock waits for, and whom it wakes.

use std::collections::VecDeque;

use zklock_lock::Definition;
use zklock_lock::engine::{ClaimSpec, Request, State};

use crate::dice::{MS, Micros, SECOND};
use crate::scene::Contender;
use crate::world::{Assumptions, World};

/// Contenders on a sidecar each. One holds, and the rest wait.
struct Line {
    world: World,
    contenders: VecDeque<Contender>,
}

impl Line {
    fn new(seed: u64, length: usize) -> Line {
        let mut world = World::scene(seed, Definition::default());
        world.climate.latency = 200;
        let sidecars: Vec<_> = (0..length).map(|_| world.start_sidecar()).collect();
        world.wait(SECOND);
        let contenders = sidecars.into_iter().map(|who| world.join(who)).collect();
        world.wait(10 * MS);
        Line { world, contenders }
    }

    /// The holder releases, rejoins, and leaves its successor to hold for `pause`. Returns whether the successor was
    /// granted by its watches alone, which is made sure of by holding up all that it sends meanwhile.
    fn hand_over(&mut self, pause: Micros) -> bool {
        let Line { world, contenders } = self;
        let (who, claim) = contenders.pop_front().expect("one holds");
        let next = contenders[0];
        let wake_ups = |world: &World| Vec::from_iter(contenders.iter().map(|(who, _)| world.sidecars[*who].wake_ups));
        let before = wake_ups(world);

        let connection = world.connection_of(next.0);
        world.connections[connection].up.pass(world.now + 10 * MS);
        world.release(who, claim);
        let asked_nothing = world.within(9 * MS, |world| world.holds(next));
        assert!(world.within(SECOND, |world| world.holds(next)));

        let rejoined = world.join(who);
        world.wait(pause);
        assert_eq!(wake_ups(world)[1..], before[1..], "only the successor is woken");
        contenders.push_back(rejoined);
        asked_nothing
    }

    /// How many requests the sidecar has sent, and how many of them were writes.
    fn sent_by(&self, who: usize) -> (usize, usize) {
        let sent = &self.world.sidecars[who].sent;
        (sent.len(), sent.iter().filter(|request| matches!(request, Request::Write(_) | Request::Zxid(_))).count())
    }
}

#[test]
fn contenders_that_cycle_quickly_are_granted_by_the_release_alone() {
    for (length, seed) in [2, 3, 10].into_iter().flat_map(|length| (0..5).map(move |seed| (length, seed))) {
        let mut line = Line::new(seed, length);
        for turn in 0..100 {
            // The second holder joined directly behind the first, and so does not signal.
            assert!(line.hand_over(5 * MS) || turn == 1, "{length} contenders, seed {seed}, turn {turn}");
        }
    }
}

#[test]
fn a_waiter_that_has_outwaited_its_lease_is_granted_by_the_release_alone() {
    for (length, seed) in [3, 10, 30].into_iter().flat_map(|length| (0..3).map(move |seed| (length, seed))) {
        let mut line = Line::new(seed, length);
        line.world.wait(15 * SECOND);
        for turn in 0..length {
            assert!(line.hand_over(3 * SECOND), "{length} contenders, seed {seed}, turn {turn}");
        }
    }
}

#[test]
fn waiters_in_a_long_queue_that_moves_prove_their_leases_in_time() {
    let mut line = Line::new(1, 300);
    line.world.wait(10 * SECOND);
    // Until their next round, those behind the next cannot know that the queue has begun to move.
    for _ in 0..40 {
        line.hand_over(30 * MS);
    }
    let (far_back, _) = line.contenders[250];
    let (_, writes_before) = line.sent_by(far_back);
    for turn in 0..100 {
        assert!(line.hand_over(30 * MS), "turn {turn}");
    }
    assert_eq!(line.sent_by(far_back).1, writes_before);
}

#[test]
fn waiters_behind_the_next_send_no_more_than_an_idle_sidecar_while_the_queue_stands() {
    let mut line = Line::new(1, 30);
    let idle = line.world.start_sidecar();
    for _ in 0..3 {
        line.hand_over(3 * SECOND);
    }
    line.world.sidecars.iter_mut().for_each(|sidecar| sidecar.sent.clear());
    line.world.wait(30 * SECOND);
    for (who, _) in line.contenders.iter().skip(2) {
        let (requests, writes) = line.sent_by(*who);
        // It may have fitted in one round more.
        assert!(requests <= line.sent_by(idle).0 + 2 && writes == 0, "pod-{who}: {requests}, with {writes} writes");
    }
}

#[test]
fn a_predecessor_that_gives_up_lets_nobody_past_the_holder() {
    let Line { mut world, mut contenders } = Line::new(1, 5);
    let (holder, last) = (contenders.pop_front().expect("five"), contenders.pop_back().expect("five"));
    for (who, claim) in contenders.into_iter().rev() {
        world.release(who, claim);
        assert!(!world.within(3 * SECOND, |world| world.holds(last)));
    }
    world.release(holder.0, holder.1);
    assert!(world.within(SECOND, |world| world.holds(last)));
}

fn open_writer(world: &mut World, who: usize) {
    let lock = world.locks[0].path.clone();
    world.open_stream(who, ClaimSpec { rejoin: true, ..ClaimSpec::new(lock) });
}

/// Has whoever holds release, and join again.
fn keep_handing_over(world: &mut World) {
    if world.calm {
        return;
    }
    for who in world.living().filter(|who| world.sidecars[*who].frozen_until <= world.now).collect::<Vec<_>>() {
        let sidecar = &world.sidecars[who];
        let holds = |claim: &&_| sidecar.engine.view(**claim).is_some_and(|view| view.state == State::Held);
        if let Some(&claim) = sidecar.users.keys().find(holds) {
            world.release(who, claim);
            open_writer(world, who);
        }
    }
    let pause = world.dice.between(50 * MS, SECOND);
    world.after(pause, keep_handing_over);
}

#[test]
fn no_schedule_of_a_busy_exclusive_queue_breaks_a_guarantee() {
    let mut signals = 0;
    for seed in 0..150 {
        let mut world = World::new(seed, Assumptions::KEPT, false);
        world.climate.keyed_percent = 0;
        world.locks.truncate(1);
        world.locks[0].wanted = Definition::default();
        world.after(SECOND, |world| {
            for _ in 0..3 {
                let who = world.start_sidecar();
                open_writer(world, who);
            }
            keep_handing_over(world);
        });
        world.run();
        assert_eq!(world.ledger.breaches.first(), None, "seed {seed}");
        signals += world.tally.events.get("a release signal").copied().unwrap_or(0);
    }
    assert!(signals >= 300, "only {signals} signals were heard");
}
