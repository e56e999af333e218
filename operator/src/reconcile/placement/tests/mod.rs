//! Each order is written with the holders first. See [`Member::named`] for what the names mean.

mod idle;
mod properties;
mod world;

use serde_json::json;

use self::world::{Member, World};
use super::planner::Planner;
use super::rank::Unfit;
use crate::reconcile::watched::trial_order::TrialOrder;

fn ordering(names: &str) -> World {
    World::new(json!({}), names)
}

fn failing_back(names: &str) -> World {
    let mut world = World::new(json!({"failbackAfter": "30s"}), names);
    world.settle();
    world
}

fn cordoned(names: &str, on_cordoned_nodes: &[&str]) -> World {
    let mut world = World::new(json!({"leaveCordonedNodes": true}), names);
    for name in on_cordoned_nodes {
        world.member(name).rank.cordoned = true;
    }
    world
}

#[test]
fn the_best_waiter_is_next_and_equals_keep_their_order_and_the_holder_stays() {
    let mut world = ordering("h x y B A1 A2 z");
    assert_eq!(world.settle(), "h A1 A2 z x y B");
    assert_eq!(world.reasons(), ["NoFailback", "Preferred"]);
    assert_eq!(world.wait(100_000), "h A1 A2 z x y B");
    world.leave("A1");
    world.leave("A2");
    // z came last, and is ahead only because the others were sent back.
    assert_eq!(world.leave("B"), "h x y z");
    assert_eq!(world.reasons(), ["FirstCome", "FirstCome"]);
}

#[test]
fn a_hundred_waiters_go_back_once_in_one_write_and_not_again_after_a_failback() {
    let names: Vec<_> = (0..100).map(|n| format!("w{n}")).collect();
    let mut world = failing_back(&format!("h {} A", names.join(" ")));
    assert!(world.order().starts_with("h A "));
    assert_eq!(world.writes, 1);
    assert!(world.wait(30).starts_with("A "));
    assert_eq!(world.writes, 2);
    assert!(names.iter().all(|name| world.sent_back[name] == 1));
}

#[test]
fn a_waiter_that_does_not_answer_keeps_no_other_ahead_of_the_best() {
    let mut world = ordering("h x y z A");
    world.member("x").frozen = true;
    assert_eq!(world.settle(), "h x y z A");
    assert!(world.wait(60).starts_with("h x A "));
    assert_eq!(world.writes, 2);
}

#[test]
fn nobody_is_sent_after_a_waiter_that_has_yet_to_rejoin_unless_it_stays_away() {
    let with_x_away = || {
        let mut world = ordering("h x y A");
        world.written = world.decide();
        assert_eq!(world.leave("x"), "h y A");
        world
    };
    assert_eq!(with_x_away().join("x"), "h A x y");
    assert_eq!(with_x_away().wait(1), "h A y");
}

#[test]
fn failback_needs_a_whole_wait_without_a_break() {
    let breaks: [fn(&mut World); 5] = [
        |world| _ = (world.leave("A"), world.join("A")),
        |world| world.member("A").restarts += 1,
        |world| {
            world.member("A").unfit = Some(Unfit::NotRunning);
            world.settle();
            world.member("A").unfit = None;
        },
        |world| {
            world.member("A").rank = Member::named("x").rank;
            world.settle();
            world.member("A").rank = Member::named("A").rank;
        },
        |world| world.planner.interrupt(),
    ];
    for interrupt in breaks {
        let mut world = failing_back("h A");
        for _ in 0..3 {
            assert_eq!(world.wait(29), "h A");
            interrupt(&mut world);
            world.settle();
        }
        assert_eq!(world.reasons(), ["AwaitingFailback", "Preferred"]);
        assert_eq!(world.wait(30), "A h");
        let message = world.planner.status.last_move.unwrap().message;
        assert_eq!(
            message,
            "h was asked to step down for A, which matches prefer[0] (node label zone=a) and had waited 30s"
        );
    }
}

#[test]
fn a_flapping_pod_does_not_restart_the_wait_of_a_steady_one() {
    let mut world = failing_back("h B");
    world.wait(20);
    assert_eq!(world.join("A"), "h A B");
    world.wait(15);
    assert_eq!(world.leave("A"), "B h");
}

#[test]
fn a_pod_that_fails_whenever_it_holds_is_tried_ever_more_seldom() {
    let mut world = failing_back("h x A");
    let mut tried_at = Vec::new();
    for second in 1..=3600 {
        if world.wait(1).starts_with('A') {
            tried_at.push(second);
            world.leave("A");
            assert!(world.join("A").ends_with('A'));
            assert!(world.planner.status.next.as_ref().unwrap().message.contains("the more preferred A lost the lock"));
        }
    }
    assert_eq!(tried_at, [30, 120, 390, 1380]);
}

#[test]
fn a_successor_that_fails_before_any_snapshot_shows_its_grant_backs_off_too() {
    let mut world = cordoned("h x", &["h"]);
    let range = world.decide().unwrap();
    world.written = Some(range);
    world.obey(range);
    world.leave("x");
    assert_eq!(world.join("x"), "h x");
    assert_eq!(world.wait(60), "x h");
}

#[test]
fn one_failover_or_a_loss_after_a_long_tenure_is_forgiven() {
    let mut world = failing_back("A x");
    for _ in 0..3 {
        world.leave("A");
        world.join("A");
        assert_eq!(world.wait(30), "A x");
        world.wait(600);
    }
}

#[test]
fn two_preferred_pods_that_crash_do_not_keep_a_working_one_from_the_lock() {
    let mut world = ordering("A1 A2 x");
    world.settle();
    for name in ["A1", "A2", "A1", "A2"] {
        world.leave(name);
        world.join(name);
    }
    assert!(world.order().starts_with('x'), "{}", world.order());
}

#[test]
fn an_unfit_pod_is_passed_over_and_never_has_a_holder_drained_for_it() {
    for unfit in [Unfit::Terminating, Unfit::NotRunning, Unfit::Unproven] {
        let mut world = failing_back("h A x");
        world.member("A").unfit = Some(unfit);
        assert_eq!(world.settle(), "h x A");
        world.leave("x");
        assert_eq!(world.wait(1000), "h A");
        assert_eq!(world.reasons(), ["FirstCome", "LastResort"]);
    }
}

#[test]
fn the_lock_leaves_a_cordoned_node_at_once_but_only_for_somewhere_else() {
    let mut world = cordoned("A1 A2", &["A1", "A2"]);
    assert_eq!(world.settle(), "A1 A2");
    assert_eq!(world.reasons(), ["NobodyElsewhere", "LastResort"]);
    assert_eq!(world.join("x"), "x A2 A1");
    assert_eq!(world.planner.status.last_move.unwrap().reason, "LeftCordonedNode");
}

#[test]
fn the_lock_does_not_leave_a_cordoned_node_for_a_hold_on_demand() {
    let mut world = cordoned("h H1", &["h"]);
    assert_eq!(world.settle(), "h H1");
    assert_eq!(world.reasons()[0], "NobodyElsewhere");
    assert_eq!(world.join("x"), "x H1 h");
}

#[test]
fn a_transfer_starts_every_wait_again() {
    let mut world = failing_back("A1 A2 A3");
    world.wait(1000);
    // A3 stands behind the target, so the transfer leaves it its place and its long wait.
    world.member("A2").rank = Member::named("x").rank;
    assert_eq!(world.transfer("A2"), "A2 A3 A1");
    assert_eq!(world.wait(29), "A2 A3 A1");
    assert_eq!(world.wait(1), "A3 A1 A2");
}

#[test]
fn nothing_is_written_while_a_users_handover_is_in_progress() {
    let mut world = cordoned("h x A", &["h"]);
    world.is_user_moving = true;
    world.settle();
    assert_eq!(world.writes, 0);
}

#[test]
fn a_transfer_to_a_cordoned_node_stands_through_a_new_operator_until_the_next_cordon() {
    let mut world = cordoned("h x", &["x"]);
    assert_eq!(world.transfer("x"), "x h");
    world.planner = Planner::resume(world.planner.status.clone());
    assert_eq!(world.settle(), "x h");
    assert_eq!(world.reasons()[0], "HandedOver");
    world.member("x").rank.cordoned = false;
    world.settle();
    world.member("x").rank.cordoned = true;
    assert_eq!(world.settle(), "h x");
}

#[test]
fn a_semaphore_gives_up_its_worst_holders_one_at_a_time() {
    let mut world = World::new(json!({"failbackAfter": "30s"}), "x B y z A1 A2");
    world.permits = 3;
    world.settle();
    assert!(world.wait(30).starts_with("B A1 A2 "));
    assert_eq!(world.drained.iter().map(|member| member.name.as_str()).collect::<Vec<_>>(), ["y", "x"]);
}

#[test]
fn readers_and_foreign_contenders_keep_their_places_and_are_never_handed_the_lock() {
    let mut world = failing_back("h x F y A");
    assert_eq!(world.wait(1000), "h F A x y");
    assert_eq!(world.reasons(), ["Blocked", "NotMovable"]);
    assert_eq!(world.leave("F"), "A x y h");
}

#[test]
fn a_hold_on_demand_goes_to_the_back_but_is_never_drained() {
    let mut world = failing_back("H1 H2 A");
    assert_eq!(world.wait(1000), "H1 A H2");
    assert_eq!(world.reasons(), ["NotMovable", "Preferred"]);
}

#[test]
fn a_trial_outranks_placement_and_is_not_undone_at_once() {
    let mut world = failing_back("A1 A2 new");
    world.wait(1000);
    let replaces = Some(world.queue[0].0);
    world.trial = Some(TrialOrder { candidate: "new".into(), replaces, fallback: Some("A1".into()) });
    assert_eq!(world.settle(), "new A1 A2");
    assert_eq!(world.wait(1000), "new A1 A2");
    assert_eq!(world.reasons(), ["Trial", "Trial"]);
    assert_eq!(world.planner.status.last_move, None);

    world.trial = None;
    world.settle();
    assert!(world.wait(29).starts_with("new "));
    assert!(world.wait(1).starts_with('A'));
}

#[test]
fn a_trial_order_moves_the_lock_once() {
    let mut world = ordering("old new");
    world.trial = Some(TrialOrder { candidate: "new".into(), replaces: Some(world.queue[0].0), fallback: None });
    assert_eq!(world.settle(), "new old");
    world.leave("new");
    assert_eq!(world.join("new"), "old new");
}

#[test]
fn a_trial_asks_nothing_of_a_foreign_holder() {
    let mut world = ordering("F new");
    world.trial = Some(TrialOrder { candidate: "new".into(), replaces: Some(world.queue[0].0), fallback: None });
    assert_eq!((world.settle().as_str(), world.writes), ("F new", 0));
}
