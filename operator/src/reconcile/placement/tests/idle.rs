//! Pods whose application is not running, on a lock with no placement unless a test gives it one.

use proptest::prelude::*;
use proptest::sample::select;
use serde_json::json;

use super::super::rank::Unfit;
use super::world::World;
use crate::reconcile::watched::pod::Application::{self, Down, PartlyDown, Running, Starting};

fn plain(names: &str) -> World {
    let mut world = World::new(json!({}), names);
    world.placement = None;
    world
}

/// As the kubelet would report it, for each of these pods.
fn report(world: &mut World, names: &str, state: Application) {
    for name in names.split(' ') {
        let member = world.member(name);
        member.restarts += u32::from(state == Running && member.application.is_some_and(Application::is_down));
        member.application = Some(state);
        member.unfit = (state != Running).then_some(Unfit::NotRunning);
    }
    world.settle();
}

#[test]
fn a_holder_that_is_down_gives_way_to_the_first_waiter_that_runs() {
    let mut world = plain("h x y z w");
    report(&mut world, "y", Starting);
    report(&mut world, "h x", Down);
    assert_eq!(world.wait(6), "h x y z w");
    assert!(world.wait(1).starts_with("z w "));
    let message = world.planner.status.last_move.unwrap().message;
    assert_eq!(message, "h was asked to step down for z, because a container of h is not running");
}

#[test]
fn with_a_placement_it_gives_way_to_the_best_waiter_even_if_it_ranks_higher() {
    let mut world = World::new(json!({}), "A x B");
    report(&mut world, "A", Down);
    assert_eq!(world.wait(7), "B x A");
}

#[test]
fn a_waiter_that_is_down_goes_back_and_one_that_is_starting_keeps_its_place() {
    let mut world = plain("h x y z");
    report(&mut world, "x", Down);
    report(&mut world, "y", Starting);
    assert_eq!(world.wait(1000), "h y z x");
}

#[test]
fn single_quick_restarts_move_nothing_and_a_loop_of_them_does() {
    let mut world = plain("h x");
    let mut restart_and_run = |seconds| {
        report(&mut world, "h", Down);
        world.wait(3);
        report(&mut world, "h", Running);
        world.wait(seconds)
    };
    assert_eq!([60, 60, 2, 2].map(&mut restart_and_run), ["h x", "h x", "h x", "x h"]);
}

#[test]
fn a_holder_has_time_to_start_from_its_grant_on() {
    let mut world = plain("h x y");
    report(&mut world, "x", Starting);
    world.wait(1000);
    world.leave("h");
    assert_eq!(world.wait(19), "x y");
    assert_eq!(world.wait(1), "y x");
}

#[test]
fn a_waiter_that_starts_only_with_the_lock_gets_it_from_a_holder_that_is_down() {
    let mut world = plain("h x");
    report(&mut world, "x", Starting);
    report(&mut world, "h", Down);
    assert_eq!(world.wait(7), "x h");
    assert_eq!(world.wait(1000), "x h");
}

#[test]
fn nothing_moves_while_all_crash_in_turn_and_the_first_to_recover_takes_over() {
    let mut world = plain("h x");
    report(&mut world, "h x", Down);
    for name in ["x", "h"].repeat(10) {
        report(&mut world, name, Running);
        world.wait(12);
        report(&mut world, name, Down);
        world.wait(40);
    }
    assert_eq!(world.writes, 0);
    report(&mut world, "x", Running);
    assert_eq!(world.wait(20), "x h");
}

#[test]
fn a_helper_that_crashes_in_every_pod_soon_stops_moving_the_lock() {
    let mut world = plain("h x");
    report(&mut world, "h x", PartlyDown);
    for name in ["x", "h"].repeat(20) {
        report(&mut world, name, Running);
        world.wait(50);
        report(&mut world, name, PartlyDown);
        world.wait(100);
    }
    assert_eq!(world.writes, 4);
    report(&mut world, "h", Down);
    assert_eq!(world.wait(7), "x h");
}

#[test]
fn a_reader_gives_way_and_so_does_a_writer_to_a_reader_a_hold_or_a_foreign_waiter() {
    for (holder, waiter) in [("R", "x"), ("h", "R"), ("h", "H"), ("h", "F")] {
        let mut world = plain(&format!("{holder} {waiter}"));
        report(&mut world, holder, Down);
        assert_eq!(world.wait(7), format!("{waiter} {holder}"));
    }
}

#[test]
fn nobody_gives_way_to_a_pod_that_is_leaving_or_unproven() {
    for unfit in [Unfit::Terminating, Unfit::Unproven] {
        let mut world = plain("h x");
        world.member("x").unfit = Some(unfit);
        report(&mut world, "h", Down);
        assert_eq!(world.wait(1000), "h x");
    }
}

#[test]
fn a_waiter_that_does_not_answer_keeps_no_idle_holder_in_place() {
    let mut world = plain("h x y");
    world.member("x").frozen = true;
    report(&mut world, "h x", Down);
    assert_eq!(world.wait(30), "x y h");
}

#[test]
fn pods_that_stay_as_they_are_soon_stop_waking_the_planner() {
    for (state, seconds) in [(Starting, 20), (PartlyDown, 7), (Down, 7)] {
        let mut world = plain("h x y");
        report(&mut world, "h x y", state);
        world.wait(seconds);
        assert_eq!(world.recheck_at, None, "{state:?}");
    }
}

proptest! {
    #[test]
    fn a_planner_that_runs_only_when_it_asks_moves_as_one_that_runs_every_second(
        reports in prop::collection::vec(
            (select(&["h", "x", "y", "A"][..]), select(&[Running, PartlyDown, Starting, Down][..]), 0..40),
            1..30,
        ),
        restarts in 0u32..4,
        permits in 1usize..3,
        has_placement: bool,
    ) {
        let [mut asking, mut polled] = [(); 2].map(|()| {
            let mut world = World::new(json!({"failbackAfter": "30s"}), "h x y A");
            world.placement.take_if(|_| !has_placement);
            world.permits = permits;
            world.queue.iter_mut().for_each(|(_, member)| member.restarts = restarts);
            world
        });
        for (name, state, seconds) in reports {
            report(&mut asking, name, state);
            report(&mut polled, name, state);
            for _ in 0..seconds {
                polled.wait(1);
                prop_assert_eq!(asking.wait(1), polled.settle());
                prop_assert_eq!(asking.reasons(), polled.reasons());
            }
        }
    }

    #[test]
    fn moves_come_to_an_end_with_no_holder_in_a_worse_state_than_a_waiter(
        pods in prop::collection::vec((select(&["A", "x", "R"][..]), select(&[Running, PartlyDown, Starting, Down][..])), 1..12),
        permits in 1usize..4,
        has_placement: bool,
    ) {
        let names = Vec::from_iter(pods.iter().enumerate().map(|(n, (letter, _))| format!("{letter}{n}")));
        let mut world = World::new(json!({}), &names.join(" "));
        world.placement.take_if(|_| !has_placement);
        world.permits = permits;
        for (name, (_, state)) in names.iter().zip(&pods) {
            report(&mut world, name, *state);
        }
        world.wait(120);
        let writes = world.writes;
        world.wait(60);
        prop_assert_eq!(world.writes, writes);

        let states = || world.queue.iter().map(|(_, member)| member.application);
        let (worst, best) = (states().take(permits).max(), states().skip(permits).min());
        prop_assert!(best.is_none() || worst <= best, "{}", world.order());
    }
}
