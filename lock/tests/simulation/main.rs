//! Runs the real engine, in several sidecars, against a model of a ZooKeeper ensemble on a virtual clock.
//!
//! ```text
//!  app ─► sidecar (Engine) ─► driver ═► server ═► quorum ◄─ operator      faults break any of them
//!   └─ promises ─► ledger ◄─ commits ───────────────┘
//! ```
//!
//! `ZKLOCK_SIM_SCHEDULES` sets how many schedules run, and `ZKLOCK_SIM_SEED` the seed of the first. A run of one
//! schedule prints every step.

macro_rules! trace {
    ($world:expr, $($message:tt)*) => {
        if $world.tracing {
            println!("{:>9} {}", $world.now, format_args!($($message)*));
        }
    };
}

mod app;
mod backups;
mod cases;
mod crowds;
mod dice;
mod driver;
mod faults;
mod handovers;
mod history;
mod keys;
mod ledger;
mod links;
mod marks;
mod operator;
mod quorum;
mod scene;
mod server;
mod sidecar;
mod takeovers;
mod tally;
mod tree;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;

use zklock_lock::Reason;

use dice::SECOND;
use ledger::Breach;
use tally::Tally;
use world::{Assumptions, World};

const SCHEDULES: u64 = 3000;
/// A worker stops after this many failing schedules.
const MOST_FAILURES: usize = 10;

fn simulate(seed: u64, assumptions: Assumptions, tracing: bool) -> (Vec<(Breach, String)>, Tally) {
    let mut world = World::new(seed, assumptions, tracing);
    if catch_unwind(AssertUnwindSafe(|| world.run())).is_err() {
        world.ledger.breach(Breach::Panic, world.now, "see the message above".into());
    }
    if world.ledger.delayed_grants > 0 {
        world.tally.add("a grant after a lock delay");
    }
    (world.ledger.breaches, world.tally)
}

fn setting(name: &str, default: u64) -> u64 {
    let text = std::env::var(name).ok().filter(|text| !text.is_empty());
    text.map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

#[test]
fn no_schedule_breaks_a_guarantee() {
    let (first, count) = (setting("ZKLOCK_SIM_SEED", 0), setting("ZKLOCK_SIM_SCHEDULES", SCHEDULES));
    assert!(count > 0, "ZKLOCK_SIM_SCHEDULES must be at least 1");
    let workers = thread::available_parallelism().map_or(1, usize::from);
    let work = |worker: usize| {
        let (mut failures, mut total) = (Vec::new(), Tally::default());
        for seed in (worker as u64..count).step_by(workers).map(|offset| first.wrapping_add(offset)) {
            let (breaches, tally) = simulate(seed, Assumptions::KEPT, count == 1);
            total.merge(tally);
            failures.extend(breaches.first().map(|(breach, what)| format!("seed {seed}: {breach:?} {what}")));
            if failures.len() == MOST_FAILURES {
                break;
            }
        }
        (failures, total)
    };
    let (mut failures, mut total) = (Vec::new(), Tally::default());
    thread::scope(|scope| {
        for worker in (0..workers).map(|worker| scope.spawn(move || work(worker))).collect::<Vec<_>>() {
            let (failed, tally) = worker.join().expect("a schedule's panic is caught");
            failures.extend(failed);
            total.merge(tally);
        }
    });
    assert!(
        failures.is_empty(),
        "{}\nTo trace one: ZKLOCK_SIM_SCHEDULES=1 ZKLOCK_SIM_SEED=N cargo test --test simulation no_schedule",
        failures.join("\n")
    );
    println!("{count} schedules from seed {first} reached {total:#?}");
    if count >= SCHEDULES {
        assert_thorough(&total);
    }
}

fn assert_thorough(total: &Tally) {
    let changes = ["suspend", "handover", "delete and make again", "change the timeout", "change the permits"];
    let rest = [
        "downgrade",
        "hand-back",
        "a grant after a lock delay",
        "a write that commits after its client has gone",
        "a trial session",
        "old data that returns",
        "a refusal of old data",
        "a renewal in a grace",
        "a create with no stat",
        "a release signal",
        "a takeover",
        "a stat in place of a listing of marks",
        "a change of marks that a watch reports",
        "a change of marks that no watch reports",
    ];
    let (faults, grants) = (faults::FAULTS.map(|(name, _)| name), operator::LAYOUTS.map(|(name, ..)| name));
    for event in faults.iter().chain(&grants).chain(&changes).chain(&rest) {
        assert!(total.events.get(event).is_some_and(|count| *count >= 20), "too few schedules reached {event:?}");
    }
    use Reason::*;
    for reason in
        [Released, Revoked, SteppedDown, Suspended, Retired, PermitsLowered, LeaseLapsed, SessionExpired, NodeDeleted]
    {
        assert!(total.endings.contains_key(&reason), "no grant ended with {reason}");
    }
}

#[test]
fn a_seed_gives_the_same_schedule_every_time() {
    for seed in 0..20 {
        assert_eq!(simulate(seed, Assumptions::KEPT, false), simulate(seed, Assumptions::KEPT, false));
    }
}

fn finds(wanted: Breach, assumptions: Assumptions) -> bool {
    (0..SCHEDULES).any(|seed| simulate(seed, assumptions, false).0.iter().any(|(breach, _)| *breach == wanted))
}

#[test]
fn the_checker_finds_an_overlap_when_pings_are_far_too_late() {
    assert!(finds(Breach::Overlap, Assumptions { ping_lateness: 5 * SECOND, ..Assumptions::KEPT }));
}

#[test]
fn the_checker_finds_an_overlap_and_a_cut_delay_when_clocks_drift_far() {
    let drifting = Assumptions { drift_ppm: 400_000, ..Assumptions::KEPT };
    assert!(finds(Breach::Overlap, drifting) && finds(Breach::DelayCut, drifting));
}

#[test]
fn the_checker_finds_an_overlap_when_a_takeover_ignores_the_version() {
    assert!(finds(Breach::Overlap, Assumptions { checks_versions: false, ..Assumptions::KEPT }));
}

#[test]
fn the_checker_finds_a_falling_token_when_sidecars_are_given_no_floor() {
    assert!(finds(Breach::TokenFell, Assumptions { gives_floor: false, ..Assumptions::KEPT }));
}

#[test]
fn the_checker_finds_an_overlap_when_new_data_does_not_settle() {
    assert!(finds(Breach::Overlap, Assumptions { settles: false, ..Assumptions::KEPT }));
}
