//! `--nocapture` shows the steps of each counterexample.

mod assumptions;
mod rules;
mod sound;

use stateright::{Checker, HasDiscoveries, Model};
use zklock_model::{Premise, Search, Setup, Sidecar};

const PLAIN: Sidecar = Sidecar { declares: false, proves: false };
const DECLARES: Sidecar = Sidecar { declares: true, proves: false };
const PROVES: Sidecar = Sidecar { declares: false, proves: true };
const BOTH: Sidecar = Sidecar { declares: true, proves: true };

const BASE: Setup = Setup {
    sidecars: [PLAIN; 3],
    timeout: 4,
    loses_data: false,
    counts_tokens: false,
    any_drift: false,
    without: None,
};

// `sound` searches each of these as it is, so a counterexample in one is due to what was taken away.
const LEASE: Setup = Setup { sidecars: [PROVES, PLAIN, PLAIN], timeout: 5, ..BASE };
const TAKEOVER: Setup = Setup { sidecars: [DECLARES, DECLARES, PLAIN], timeout: 10, any_drift: true, ..BASE };
const TOGETHER: Setup = Setup { sidecars: [BOTH, PLAIN, PLAIN], ..BASE };
const TOKENS: Setup = Setup { sidecars: [DECLARES, PLAIN, PLAIN], loses_data: true, counts_tokens: true, ..BASE };
const SETTLING: Setup = Setup { sidecars: [PROVES, PLAIN, PLAIN], loses_data: true, ..BASE };

/// With no limit of depth, size or time, a search ends only at a breach or when no state is left.
fn search(setup: Setup, only: Option<&'static str>) -> impl Checker<Search> {
    Search { setup, only }.checker().finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join()
}

#[track_caller]
fn breaks(property: &'static str, setup: Setup, without: Premise) {
    let steps = search(Setup { without: Some(without), ..setup }, Some(property)).assert_any_discovery(property);
    println!("without {without:?}: {:?}", steps.into_actions());
}
