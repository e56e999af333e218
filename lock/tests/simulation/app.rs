//! What applications do through their sidecars. Each believes a promise to its very end, unless it hands it back.

use std::time::Duration;

use zklock_lock::engine::{ClaimId, ClaimSpec, Promisee, State, View};
use zklock_lock::{Access, Mode, Reason, Time, Token};

use crate::dice::{MS, Micros, SECOND};
use crate::ledger::Breach;
use crate::world::World;

const STREAM: u64 = 1;

pub struct User {
    /// It takes the whole lease at each renewal. Others poll.
    streams: bool,
    pub closed: bool,
    /// The grant of its last promise.
    token: Option<Token>,
    /// When `zklock run` would stop its command, were it to hear nothing after the last event of its stream.
    pub stops_at: Micros,
}

impl User {
    fn new(streams: bool) -> User {
        User { streams, closed: false, token: None, stops_at: 0 }
    }
}

impl World {
    pub fn open_claim(&mut self, who: usize, lock: usize) {
        let reads = self.dice.percent(if self.locks[lock].wanted.mode == Mode::ReadWrite { 50 } else { 2 });
        let spec = ClaimSpec {
            lock: self.locks[lock].path.clone(),
            key: self.dice.percent(self.climate.keyed_percent).then(|| self.dice.pick(&["a", "a", "b/c"]).into()),
            access: if reads { Access::Read } else { Access::Write },
            data: None,
            rejoin: self.dice.percent(50),
            allows_takeover: self.dice.percent(self.climate.takeover_percent),
        };
        let user = User::new(self.dice.percent(75));
        let rejoins = spec.rejoin;
        trace!(self, "pod-{who} opens {spec:?}");
        let claim = self.call(who, |engine, now| engine.open(spec, None, now));
        if self.dice.percent(30) {
            let grace = Duration::from_micros(self.dice.span(15 * SECOND));
            self.call(who, |engine, _| engine.allow_grace(claim, STREAM, grace));
        }
        if !rejoins {
            let end = self.now + self.dice.span(20 * SECOND);
            self.when_awake(who, end, move |world| {
                if !world.calm {
                    world.close_claim(who, claim);
                }
            });
        }
        self.sidecars[who].users.insert(claim, user);
    }

    /// A claim that a stream follows, and that stays until it is closed.
    pub fn open_stream(&mut self, who: usize, spec: ClaimSpec) -> ClaimId {
        let claim = self.call(who, |engine, now| engine.open(spec, None, now));
        self.sidecars[who].users.insert(claim, User::new(true));
        claim
    }

    pub fn view(&self, who: usize, claim: ClaimId) -> &View {
        self.sidecars[who].engine.view(claim).expect("it is open")
    }

    /// Hands back and closes, as an application does when its work is done.
    pub fn release(&mut self, who: usize, claim: ClaimId) {
        self.hand_back(who, claim);
        self.close_claim(who, claim);
    }

    /// The claim's view has changed.
    pub fn notice(&mut self, who: usize, claim: ClaimId) {
        let sidecar = &mut self.sidecars[who];
        let Some(view) = sidecar.engine.view(claim) else {
            sidecar.users.remove(&claim);
            return;
        };
        trace!(self, "pod-{who} {claim:?} is {view:?}");
        let view = view.clone();
        self.check_alarm(who, &view);
        match view.state {
            State::Held if self.sidecars[who].users[&claim].streams => self.ask(who, claim, Promisee::Reader(STREAM)),
            State::Held => self.ask(who, claim, Promisee::Poll),
            State::Releasing if view.lease_until > Time::ZERO && self.dice.percent(80) => {
                self.tally.add("a renewal in a grace");
                self.ask(who, claim, Promisee::Reader(STREAM));
            }
            State::Releasing if self.dice.percent(70) => {
                let stopped = self.now + self.dice.span(SECOND);
                self.when_awake(who, stopped, move |world| world.hand_back(who, claim));
            }
            _ => {}
        }
    }

    /// With all its data kept, ZooKeeper can look otherwise only if a node is deleted by hand, or a session goes along
    /// with an election or for its refused deletes.
    fn check_alarm(&mut self, who: usize, view: &View) {
        let happened = |fault| self.tally.events.contains_key(fault);
        let session_went_oddly =
            self.sidecars[who].has_lost_a_session && (self.quorum.zxid >> 32 > 1 || happened("busy server"));
        let has_cause = match view.reason() {
            Some(Reason::StaleData) => self.lost_data,
            Some(Reason::Settling) => self.lost_data || happened("node deleted by hand") || session_went_oddly,
            _ => true,
        };
        if !has_cause {
            self.ledger.breach(Breach::FalseAlarm, self.now, format!("pod-{who} says {:?}", view.why));
        }
    }

    fn ask(&mut self, who: usize, claim: ClaimId, to: Promisee) {
        let longest =
            Duration::from_millis(if to == Promisee::Poll { self.dice.pick(&[0, 500, 3000]) } else { 60_000 });
        let promised = self.call(who, |engine, now| {
            let until = engine.promise(claim, to, longest, now)?;
            Some((engine.view(claim)?.token.expect("a promise is of a grant"), until))
        });
        if let Some((token, until)) = promised {
            let sidecar = &mut self.sidecars[who];
            let until = sidecar.clock.reaches(until);
            let user = sidecar.users.get_mut(&claim).expect("it holds");
            user.token = Some(token);
            if to != Promisee::Poll {
                user.stops_at = until - until.saturating_sub(self.now) / 5;
            }
            self.ledger.promised(token, to, until, self.now);
            self.check_proof(token, until);
        }
    }

    /// Catches a lease that is too long at once, without waiting for the partition that would make it matter.
    fn check_proof(&mut self, token: Token, until: Micros) {
        let owner = self.ledger.node_of(token).and_then(|path| self.quorum.tree.0.get(path)?.owner);
        let deadline = owner.and_then(|owner| self.quorum.sessions.get(&owner)).map(|session| session.deadline);
        if let Some(deadline) = deadline.filter(|deadline| *deadline < until) {
            let what = format!("{token} is promised until {until}, and its session may expire at {deadline}");
            self.ledger.breach(Breach::Unproven, self.now, what);
        }
    }

    fn hand_back(&mut self, who: usize, claim: ClaimId) {
        if let Some(token) = self.sidecars[who].users.get(&claim).and_then(|user| user.token) {
            self.tally.add("hand-back");
            self.ledger.handed_back(token);
            self.call(who, |engine, _| engine.hand_back(claim, STREAM));
        }
    }

    fn close_claim(&mut self, who: usize, claim: ClaimId) {
        let Some(user) = self.sidecars[who].users.get_mut(&claim) else { return };
        user.closed = true;
        trace!(self, "pod-{who} closes {claim:?}");
        if self.dice.percent(60) {
            self.hand_back(who, claim);
        }
        self.call(who, |engine, _| engine.close(claim, Reason::Released.because("done")));
    }

    /// One thing that an application might do.
    pub fn use_sidecar(&mut self, who: usize) {
        let users = &self.sidecars[who].users;
        let (crowded, claim) = (users.len() >= self.climate.most_claims, self.dice.among(users.keys().copied()));
        let Some(claim) = claim.filter(|_| crowded || self.dice.percent(65)) else {
            let lock = self.dice.index(self.locks.len());
            return self.open_claim(who, lock);
        };
        let Some(view) = self.sidecars[who].engine.view(claim).cloned() else { return };
        let may_downgrade = view.state == State::Held && view.mode == Some(Mode::ReadWrite);
        match self.dice.index(8) {
            _ if view.state == State::Idle => self.call(who, |engine, _| engine.pause(claim, None)),
            0..4 if may_downgrade && view.access == Access::Write => {
                trace!(self, "pod-{who} downgrades {claim:?}");
                self.tally.add("downgrade");
                self.ledger.downgraded(view.token.expect("it holds"));
                self.call(who, |engine, _| engine.downgrade(claim));
            }
            0 | 1 => self.close_claim(who, claim),
            2 | 3 => self.call(who, |engine, _| engine.step_down(claim, Reason::SteppedDown.because("asked to"))),
            4 => self.call(who, |engine, _| engine.pause(claim, Some(Reason::Unhealthy.because("it is ill")))),
            5 => self.hand_back(who, claim),
            _ => self.ask(who, claim, Promisee::Poll),
        }
    }

    /// Once the faults are over, each claim is closed only when it holds or says why it never will.
    /// Returns whether any was.
    pub fn wind_down(&mut self, who: usize) -> bool {
        let open = self.sidecars[who].users.iter().filter(|(_, user)| !user.closed);
        let mut served = false;
        for claim in open.map(|(claim, _)| *claim).collect::<Vec<_>>() {
            let view = self.sidecars[who].engine.view(claim).expect("it is open");
            let hopeless = matches!(view.reason(), Some(Reason::AccessNotSupported | Reason::SequenceExhausted));
            if view.state == State::Held || hopeless {
                self.close_claim(who, claim);
                served = true;
            } else if view.state == State::Idle {
                self.call(who, |engine, _| engine.pause(claim, None));
            }
        }
        served
    }

    pub fn keep_using(&mut self) {
        if let Some(who) = self.dice.among(self.living()).filter(|_| !self.calm) {
            if self.sidecars[who].frozen_until <= self.now {
                self.use_sidecar(who);
            }
            let pause = self.dice.span(2500 * MS);
            self.after(pause, World::keep_using);
        }
    }
}
