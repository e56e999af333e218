//! Each assumption of `docs/guarantees.md` is needed: a search without it finds a counterexample.

use zklock_model::Premise::*;
use zklock_model::{ONE_PROMISE, TOKENS_RISE};

use super::*;

#[test]
fn timeout_is_two_ticks() {
    breaks(ONE_PROMISE, LEASE, TimeoutIsTwoTicks);
}

#[test]
fn servers_grant_one_timeout() {
    breaks(ONE_PROMISE, LEASE, ServersGrantOneTimeout);
}

#[test]
fn ping_is_on_time() {
    breaks(ONE_PROMISE, LEASE, PingIsOnTime);
}

#[test]
fn no_hop_before_the_leader() {
    breaks(ONE_PROMISE, LEASE, NoHopBeforeTheLeader);
}

#[test]
fn commits_are_kept() {
    breaks(ONE_PROMISE, TOKENS, CommitsAreKept);
    breaks(TOKENS_RISE, TOKENS, CommitsAreKept);
}

#[test]
fn clock_is_not_slow() {
    breaks(ONE_PROMISE, LEASE, ClockIsNotSlow);
    breaks(ONE_PROMISE, TAKEOVER, ClockIsNotSlow);
}

#[test]
fn clock_is_not_fast() {
    breaks(ONE_PROMISE, TAKEOVER, ClockIsNotFast);
}

#[test]
fn nobody_else_deletes() {
    breaks(ONE_PROMISE, LEASE, NobodyElseDeletes);
}

#[test]
fn nobody_else_closes() {
    breaks(ONE_PROMISE, LEASE, NobodyElseCloses);
}

#[test]
fn one_ensemble() {
    breaks(ONE_PROMISE, LEASE, OneEnsemble);
}

#[test]
fn wall_clock_does_not_jump() {
    breaks(ONE_PROMISE, SETTLING, WallClockDoesNotJump);
}

#[test]
fn fewer_elections_than_seconds() {
    breaks(TOKENS_RISE, TOKENS, FewerElectionsThanSeconds);
}
