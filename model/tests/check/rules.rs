//! Each rule of the protocol is needed: a search without it finds a counterexample.

use zklock_model::Premise::*;
use zklock_model::{ONE_PROMISE, TOKENS_RISE};

use super::*;

#[test]
fn write_does_not_prove_itself() {
    breaks(ONE_PROMISE, LEASE, WriteDoesNotProveItself);
}

#[test]
fn sync_waits_for_the_ping() {
    breaks(ONE_PROMISE, LEASE, SyncWaitsForThePing);
}

#[test]
fn sync_comes_before_the_write() {
    breaks(ONE_PROMISE, LEASE, SyncComesBeforeTheWrite);
}

#[test]
fn proof_ends_with_a_write() {
    breaks(ONE_PROMISE, LEASE, ProofEndsWithAWrite);
}

#[test]
fn proof_needs_a_quorum() {
    breaks(ONE_PROMISE, LEASE, ProofNeedsAQuorum);
}

#[test]
fn lease_counts_from_the_send() {
    breaks(ONE_PROMISE, LEASE, LeaseCountsFromTheSend);
}

#[test]
fn lease_leaves_a_margin() {
    breaks(ONE_PROMISE, LEASE, LeaseLeavesAMargin);
}

#[test]
fn only_declared_nodes_are_deleted() {
    breaks(ONE_PROMISE, TAKEOVER, OnlyDeclaredNodesAreDeleted);
}

#[test]
fn delete_checks_the_version() {
    breaks(ONE_PROMISE, TAKEOVER, DeleteChecksTheVersion);
}

#[test]
fn new_version_restarts_the_wait() {
    breaks(ONE_PROMISE, TAKEOVER, NewVersionRestartsTheWait);
}

#[test]
fn wait_leaves_a_margin() {
    breaks(ONE_PROMISE, TAKEOVER, WaitLeavesAMargin);
}

#[test]
fn first_promise_counts_from_the_grant() {
    breaks(ONE_PROMISE, TAKEOVER, FirstPromiseCountsFromTheGrant);
}

#[test]
fn renewal_counts_from_the_send() {
    breaks(ONE_PROMISE, TAKEOVER, RenewalCountsFromTheSend);
}

#[test]
fn renewal_leaves_a_margin() {
    breaks(ONE_PROMISE, TAKEOVER, RenewalLeavesAMargin);
}

#[test]
fn only_a_new_version_renews() {
    breaks(ONE_PROMISE, TOGETHER, OnlyANewVersionRenews);
}

#[test]
fn reconnect_looks_for_the_renewal_node() {
    breaks(ONE_PROMISE, TAKEOVER, ReconnectLooksForTheRenewalNode);
}

#[test]
fn late_reply_revives_nothing() {
    breaks(ONE_PROMISE, TAKEOVER, LateReplyRevivesNothing);
    breaks(TOKENS_RISE, TAKEOVER, LateReplyRevivesNothing);
}

#[test]
fn promise_ends_with_the_lease() {
    breaks(ONE_PROMISE, TOGETHER, PromiseEndsWithTheLease);
}

#[test]
fn new_root_settles() {
    breaks(ONE_PROMISE, SETTLING, NewRootSettles);
}

#[test]
fn token_counts_from_the_roots_birth() {
    breaks(TOKENS_RISE, TOKENS, TokenCountsFromTheRootsBirth);
}
