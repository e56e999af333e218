//! The whole state, and what each step does to it.

use crate::contender::{Contender, Op, Phase, Stage, Wait};
use crate::session::Session;
use crate::setup::{Premise, Setup};
use crate::steps::{Move, Step};
use crate::tree::{Token, Tree};

/// What the last step did, where the state does not show it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Event {
    Renewal,
    Takeover,
    RefusedTakeover,
    Expiry,
    Election,
    DeposedAnswer,
    TokenFell,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct World {
    pub tree: Tree,
    pub contenders: [Contender; 3],
    pub event: Option<Event>,
    pub data_was_lost: bool,
    last_granted: Option<Token>,
    pub backup: Option<Tree>,
}

impl World {
    pub fn new(setup: &Setup) -> World {
        let contender = |proves: bool| Contender { session: proves.then(Session::default), ..Contender::default() };
        World { contenders: setup.sidecars.map(|sidecar| contender(sidecar.proves)), ..World::default() }
    }

    pub fn after(mut self, setup: &Setup, step: Step) -> Option<World> {
        self.event = None;
        match step {
            Step::Time => {
                self.tree.pass_time(setup.counts_tokens && setup.loses_data && !self.data_was_lost);
                self.contenders.iter_mut().for_each(|contender| contender.pass_time(setup));
            }
            Step::Elect => self.elect(setup),
            Step::LoseData => {
                (0..3).for_each(|who| self.expire(who));
                self.tree = self.tree.successor(setup);
                self.data_was_lost = true;
            }
            Step::BackUp => self.backup = Some(self.tree),
            Step::Restore => {
                self.tree = self.backup?;
                self.elect(setup);
            }
            Step::Of(who, next) => self.make(setup, who, next)?,
        }
        self.contenders.iter_mut().for_each(|contender| contender.tidy(setup));
        if setup.counts_tokens {
            return self.tree.is_within_bounds().then_some(self);
        }
        self.rank_tokens();
        Some(self)
    }

    fn make(&mut self, setup: &Setup, who: usize, next: Move) -> Option<()> {
        let ahead = self.ahead_of(setup, who);
        let me = &mut self.contenders[who];
        match next {
            Move::Join => (me.phase, me.token) = (Phase::Waiting, Some(self.tree.create(who))),
            Move::Hold(drift) => {
                let is_bounded = setup.sidecars[who].declares && setup.has(Premise::FirstPromiseCountsFromTheGrant);
                me.renewed = is_bounded.then(|| setup.renewal(drift));
                (me.renewed != Some(0)).then(|| self.grant(who))?;
            }
            Move::Leave => {
                me.leave();
                self.delete(who);
            }
            Move::Read { stale, drift } => {
                let kept = me.wait.filter(|_| !setup.has(Premise::NewVersionRestartsTheWait));
                let left = kept.map_or(setup.wait(drift), |wait| wait.left);
                me.wait = Some(Wait { holder: ahead?, left, is_current: !stale });
            }
            Move::TakeOver => {
                let wait = me.wait.take()?;
                self.event = Some(Event::RefusedTakeover);
                if wait.is_current || !setup.has(Premise::DeleteChecksTheVersion) {
                    self.delete(wait.holder);
                    self.event = Some(Event::Takeover);
                }
            }
            Move::Send(op, drift) => me.send(setup, op, drift),
            Move::Forward => {
                me.request.as_mut()?.stage = Stage::Forwarded;
                me.session.as_mut()?.servers.forward(setup);
            }
            Move::Answer => self.answer(setup, who)?,
            Move::Refuse => {
                me.request.as_mut()?.stage = Stage::Refused;
                me.session.iter_mut().for_each(|session| session.servers.ping.queue_behind());
            }
            Move::Receive => {
                let request = me.request.take()?;
                if me.receive(setup, request) {
                    self.event = Some(Event::Renewal);
                    if me.phase == Phase::Lost && me.has_lease() {
                        self.grant(who);
                    }
                }
            }
            Move::Connect(granted, drift) => me.connect(setup, granted, drift, self.tree.renewals[who]),
            Move::Ping => me.session.as_mut()?.servers.send_ping(),
            Move::AnswerPing => me.session.as_mut()?.servers.answer_ping(),
            Move::TakeReport => me.session.as_mut()?.servers.take_report(),
            Move::Expire => {
                self.event = self.tree.nodes[who].map(|_| Event::Expiry);
                self.expire(who);
            }
            Move::Intrude => self.delete(who),
        }
        Some(())
    }

    /// The leader takes a request. Only a write needs a quorum and a living session.
    fn answer(&mut self, setup: &Setup, who: usize) -> Option<()> {
        let me = &mut self.contenders[who];
        let request = me.request.as_mut()?;
        let (op, is_declared) = (request.op, self.tree.renewals[who]);
        let commits = me.session.is_none_or(|session| session.servers.commits());
        let is_new_version = commits && op == if is_declared { Op::Renew } else { Op::Declare };
        let succeeds = match op {
            Op::Sync => true,
            Op::Check if !setup.has(Premise::ProofNeedsAQuorum) => me.session?.servers.deadline.is_some(),
            Op::Check => commits,
            Op::Declare | Op::Renew => is_new_version,
        };
        request.stage = succeeds.then_some(Stage::Answered)?;
        if let Some(Session { servers, .. }) = &mut me.session {
            servers.ping.queue_behind();
            self.event = (servers.deadline.is_some() && !servers.has_quorum).then_some(Event::DeposedAnswer);
        }
        if is_new_version {
            self.tree.renewals[who] = true;
            let waits = self.contenders.iter_mut().filter_map(|other| other.wait.as_mut());
            waits.filter(|wait| wait.holder == who).for_each(|wait| wait.is_current = false);
        }
        Some(())
    }

    fn grant(&mut self, who: usize) {
        let me = &mut self.contenders[who];
        me.phase = Phase::Holding;
        if me.token <= self.last_granted {
            self.event = Some(Event::TokenFell);
        }
        self.last_granted = me.token;
    }

    /// No node's name is used twice, so a takeover that is aimed at this one can only fail from now on.
    fn delete(&mut self, who: usize) {
        self.tree.delete(who);
        for other in &mut self.contenders {
            other.wait.take_if(|wait| wait.holder == who);
        }
    }

    fn expire(&mut self, who: usize) {
        match &mut self.contenders[who].session {
            Some(session) => session.servers.expire(),
            None => self.contenders[who].leave(),
        }
        self.delete(who);
    }

    fn elect(&mut self, setup: &Setup) {
        self.tree.elect();
        let sessions = self.contenders.iter_mut().filter_map(|contender| contender.session.as_mut());
        sessions.for_each(|session| session.servers.elect(setup));
        self.event = Some(Event::Election);
    }

    /// Replaces each token with its rank among the contenders', so that any number of joins and elections leave a
    /// finite number of states.
    fn rank_tokens(&mut self) {
        let in_use = self.contenders.iter().filter_map(|it| it.token).fold(0u32, |set, token| set | 1 << token);
        let tokens = self.contenders.iter_mut().map(|contender| &mut contender.token);
        for token in tokens.chain(&mut self.tree.nodes).chain([&mut self.last_granted]).flatten() {
            *token = (in_use & ((2 << *token) - 1)).count_ones() as Token;
        }
        self.last_granted.take_if(|rank| *rank == 0);
        self.tree.continue_from(in_use.count_ones() as Token);
    }
}
