use super::*;

const START: Seconds = 1_800_000_000;
const LIFETIME: Seconds = 30_000;
const DELIVERY: Seconds = 120;
const MODES: [Mode; 3] = [Mode::Off, Mode::Optional, Mode::Required];

fn goal(mode: Mode) -> Goal<'static> {
    Goal { mode, hosts: &[], lifetime: LIFETIME, delivery_time: DELIVERY, rotation_requested: false }
}

fn all_well(now: Seconds) -> Seen {
    Seen { now, servers_restarted: true, identities_written: true }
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
fn expired_certificates_are_replaced_without_waiting_for_servers_that_cannot_come_back() {
    let late = Seen { servers_restarted: false, ..all_well(START + LIFETIME) };
    let state = resting(Mode::Required).advance(&goal(Mode::Required), &late).unwrap();
    assert_eq!((state.stage, state.expires()), (Stage::Required, late.now + LIFETIME));
}
