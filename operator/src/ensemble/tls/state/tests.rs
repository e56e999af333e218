use super::*;
use crate::pki::Pair;

const START: Seconds = 1_800_000_000;
const LIFETIME: Seconds = 30_000;
const DELIVERY: Seconds = 120;
const MODES: [Mode; 3] = [Mode::Off, Mode::Optional, Mode::Required];

fn goal(mode: Mode) -> Goal<'static> {
    Goal { mode, hosts: &[], lifetime: LIFETIME, delivery_time: DELIVERY, rotation_requested: false }
}

fn all_well(now: Seconds) -> Seen {
    let pods = ["a", "b", "c"].map(String::from).to_vec();
    let incomplete_for = Duration::ZERO;
    Seen { now, pods, servers_restarted: true, has_quorum: true, incomplete_for, identities_written: true }
}

fn one_away(now: Seconds, incomplete_for: Duration) -> Seen {
    Seen { servers_restarted: false, incomplete_for, ..all_well(now) }
}

fn no_quorum(now: Seconds) -> Seen {
    Seen { has_quorum: false, ..one_away(now, Duration::ZERO) }
}

/// As release 0.1.1 makes one under a clock that is a lifetime fast.
fn not_yet_valid() -> Generation {
    let mut generation = Generation::new(&[], START + LIFETIME, LIFETIME).unwrap();
    let pair = Pair::starting_at(START + LIFETIME, LIFETIME);
    generation.peer_authority = pair.certificate.clone();
    (generation.client_authority.pair, generation.server, generation.peer) = (pair.clone(), pair.clone(), pair);
    assert!(!generation.is_valid(START) && generation.is_valid(START + LIFETIME));
    generation
}

fn expired() -> Generation {
    Generation::new(&[], START - 2 * LIFETIME, LIFETIME).unwrap()
}

fn resting(mode: Mode) -> State {
    State::new(mode.stage(), &goal(mode), START).unwrap().advance(&goal(mode), &all_well(START)).unwrap()
}

/// Whether one who has `dialer`'s files gets through to a server that has `server`'s.
fn connects(dialer: &State, server: &State) -> bool {
    if dialer.for_clients().is_none() {
        return server.stage != Stage::Required;
    }
    let trusts = |one: &State, other: &State| one.trusted().any(|generation| *generation == other.current);
    server.stage != Stage::Plain && trusts(dialer, server) && trusts(server, dialer)
}

/// Runs a driver whose servers restart at once and whose kubelets take as long as they may.
struct Cluster {
    state: State,
    /// What running pods have, and what they will get when.
    in_pods: State,
    on_the_way: Vec<(Seconds, State)>,
    now: Seconds,
    steps: usize,
}

impl Cluster {
    fn new(mode: Mode) -> Cluster {
        let state = resting(mode);
        Cluster { in_pods: state.clone(), state, on_the_way: vec![], now: START, steps: 0 }
    }

    fn run(&mut self, goal: &Goal, seconds: Seconds) {
        for _ in 0..seconds / 10 {
            self.now += 10;
            for (_, arrived) in self.on_the_way.extract_if(.., |(at, _)| *at <= self.now) {
                self.in_pods = arrived;
            }
            let next = self.state.advance(goal, &all_well(self.now)).unwrap();
            assert!(connects(&self.state, &next) && connects(&next, &self.state), "{}", next.progress());
            assert!(connects(&self.in_pods, &next), "pods are cut off by {}", next.progress());
            assert!(next.stage == Stage::Plain || self.now < next.expires());
            if next.restart != self.state.restart {
                self.steps += 1;
                self.on_the_way.push((self.now + DELIVERY, next.clone()));
            }
            self.state = next;
        }
    }
}

#[test]
fn no_one_is_cut_off_between_any_two_modes_even_if_the_user_turns_back_half_way() {
    for (from, first, then) in (0..27).map(|n| (MODES[n / 9], MODES[n / 3 % 3], MODES[n % 3])) {
        for turn_after in [10, 20, 30, 100, 150, 160, 600] {
            let mut cluster = Cluster::new(from);
            cluster.run(&goal(first), turn_after);
            cluster.run(&goal(then), 600);
            assert!(cluster.state.is_at_rest_in(then) && cluster.state.mode() == Some(then));
        }
    }
}

#[test]
fn certificates_rotate_before_they_expire_in_three_steps_that_cut_no_one_off() {
    let mut cluster = Cluster::new(Mode::Required);
    let first = cluster.state.clone();
    cluster.run(&goal(Mode::Required), LIFETIME * 2 / 3 - 10);
    assert_eq!(cluster.steps, 0);
    cluster.run(&goal(Mode::Required), LIFETIME);
    assert_eq!(cluster.steps, 6);
    assert!(!connects(&first, &cluster.state));
}

#[test]
fn a_request_or_new_host_names_start_a_rotation_which_a_change_of_mode_may_interrupt() {
    let hosts = ["new.example".to_owned()];
    let required = || goal(Mode::Required);
    for start in [Goal { rotation_requested: true, ..required() }, Goal { hosts: &hosts, ..required() }] {
        let mut cluster = Cluster::new(Mode::Required);
        let first = cluster.state.clone();
        cluster.run(&start, 10);
        cluster.run(&Goal { hosts: start.hosts, ..goal(Mode::Optional) }, 900);
        assert!(cluster.state.is_at_rest_in(Mode::Optional) && !connects(&first, &cluster.state));
    }
}

#[test]
fn a_host_name_that_is_no_longer_needed_starts_no_rotation() {
    let hosts = ["kept.example".to_owned(), "dropped.example".to_owned()];
    let with = |hosts| Goal { hosts, ..goal(Mode::Required) };
    let state = State::new(Stage::Required, &with(&hosts), START).unwrap();
    let state = state.advance(&with(&hosts), &all_well(START)).unwrap();
    assert!(state.is_at_rest_in(Mode::Required));
    assert!(state.advance(&with(&hosts[..1]), &all_well(START + 1)).unwrap() == state);
}

#[test]
fn no_step_is_taken_while_a_server_is_away() {
    let away = Seen { servers_restarted: false, ..all_well(START + 9000) };
    let state = resting(Mode::Optional);
    assert!(state.advance(&goal(Mode::Required), &away).unwrap() == state);
}

#[test]
fn an_identity_that_cannot_be_written_holds_the_next_step_up_for_an_hour() {
    let goal = goal(Mode::Required);
    let mut state = State::new(Stage::Accepting, &goal, START).unwrap();
    let mut now = START;
    while state.stage != Stage::Required {
        state = state.advance(&goal, &Seen { identities_written: false, ..all_well(now) }).unwrap();
        now += 10;
    }
    assert_eq!(now - 10 - START, WRITE_PATIENCE + DELIVERY);
}

#[test]
fn servers_that_cannot_meet_on_invalid_certificates_are_replaced_together_and_only_once() {
    for (mode, current) in [(Mode::Required, expired()), (Mode::Optional, expired()), (Mode::Required, not_yet_valid())]
    {
        let (goal, state) = (goal(mode), State { current, ..resting(mode) });
        for seen in [no_quorum(START), one_away(START, REJOIN_PATIENCE)] {
            let healing = state.advance(&goal, &seen).unwrap();
            assert!(healing.current.is_valid(START) && healing.trusted().count() == 1 && healing.awaits_identities());
            assert_eq!((healing.stage, &healing.stranded, healing.mode()), (mode.stage(), &seen.pods, None));
            assert_eq!(healing.advance(&goal, &all_well(START)).unwrap().mode(), None);

            let successors = Seen { pods: vec!["d".into(), "c".into()], ..no_quorum(START) };
            let going = healing.advance(&goal, &successors).unwrap();
            assert!(going.stranded == ["c"] && going.current == healing.current);
            let gone = going.advance(&goal, &Seen { pods: vec![], ..no_quorum(START) }).unwrap();
            assert!(gone.advance(&goal, &all_well(START + DELIVERY)).unwrap().is_at_rest_in(mode));
        }
    }
}

#[test]
fn a_rotation_that_the_old_certificates_do_not_outlast_ends_with_all_servers_replaced() {
    let state = State { rotation: Rotation::Retiring(expired()), ..resting(Mode::Required) };
    let advance = |state: State| state.advance(&goal(Mode::Required), &one_away(START, REJOIN_PATIENCE)).unwrap();
    assert!(advance(state.clone()).stranded.is_empty());
    assert_eq!(advance(State { restarted: false, ..state }).stranded.len(), 3);
}

#[test]
fn servers_that_are_missing_for_another_reason_are_left_alone() {
    let long_gone = Seen { incomplete_for: 100 * REJOIN_PATIENCE, ..no_quorum(START) };
    let in_plain_text = State { stage: Stage::Accepting, current: expired(), ..resting(Mode::Required) };
    for state in [resting(Mode::Required), in_plain_text] {
        assert!(state.advance(&goal(Mode::Required), &long_gone).unwrap() == state);
    }
}

#[test]
fn a_clock_that_is_years_fast_and_then_corrected_takes_no_server_down_and_cuts_no_one_off() {
    let goal = goal(Mode::Required);
    for corrected_after in 1..12 {
        let mut state = resting(Mode::Required);
        for round in 0..40 {
            let real = START + round * DELIVERY;
            let now = if round < corrected_after { real + 10_000 * LIFETIME } else { real };
            let seen = if round % 2 == 0 { all_well(now) } else { one_away(now, REJOIN_PATIENCE / 2) };
            let next = state.advance(&goal, &seen).unwrap();
            assert!(next.stranded.is_empty() && next.current.is_valid(real) && connects(&state, &next));
            state = next;
        }
        assert!(state.is_at_rest_in(Mode::Required) && state.expires() < START + 2 * LIFETIME);
    }
}

#[test]
fn no_one_is_moved_on_to_invalid_certificates() {
    for invalid in [expired(), not_yet_valid()] {
        let unused = State { stage: Stage::Accepting, current: invalid.clone(), ..resting(Mode::Required) };
        let introduced = State { rotation: Rotation::Introducing(invalid), ..resting(Mode::Required) };
        for mut state in [unused, introduced] {
            for round in 0..20 {
                state = state.advance(&goal(Mode::Required), &all_well(START + round * DELIVERY)).unwrap();
                assert!(state.current.is_valid(START));
            }
            assert!(state.is_at_rest_in(Mode::Required));
        }
    }
}

#[test]
fn a_state_that_the_last_release_stored_is_read() {
    let state = resting(Mode::Required);
    let mut stored = serde_json::to_value(&state).unwrap();
    stored.as_object_mut().unwrap().remove("stranded").unwrap();
    assert!(serde_json::from_value::<State>(stored).unwrap() == state);
}
