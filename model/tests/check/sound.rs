//! With every premise in place, no state breaks a property, and all that should happen does.

use super::*;

/// The count shows a search that stopped early, and an edit that put states out of reach. `README.md` has it too.
#[track_caller]
fn holds(setup: Setup, states: usize) {
    let search = search(setup, None);
    search.assert_properties();
    assert!(search.is_done());
    assert_eq!(search.unique_state_count(), states);
}

#[test]
fn the_lease() {
    holds(LEASE, 788_699);
}

#[test]
fn the_takeover_among_three_that_declare_it() {
    holds(Setup { sidecars: [DECLARES; 3], ..TAKEOVER }, 134_558);
}

#[test]
fn the_takeover_beside_one_that_does_not() {
    holds(TAKEOVER, 52_610);
}

#[test]
fn the_lease_and_the_takeover_together() {
    holds(TOGETHER, 1_111_485);
}

#[test]
fn the_tokens_across_a_loss_of_data() {
    holds(TOKENS, 415_574);
}

#[test]
fn the_lease_across_a_loss_of_data() {
    holds(SETTLING, 722_789);
}

#[test]
#[ignore = "slow"]
fn the_lease_and_the_takeover_beside_another_that_declares_it() {
    holds(Setup { sidecars: [BOTH, DECLARES, PLAIN], ..TOGETHER }, 7_687_246);
}

#[test]
#[ignore = "slow"]
fn the_lease_with_a_longer_tick() {
    holds(Setup { timeout: 8, ..LEASE }, 5_687_180);
}

#[test]
#[ignore = "slow"]
fn the_lease_with_any_drift() {
    holds(Setup { any_drift: true, ..LEASE }, 1_364_302);
}
