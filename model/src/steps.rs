//! What can happen next.

use crate::contender::{Op, Phase, Stage};
use crate::session::Lane;
use crate::setup::{Drift, Premise, Setup, Units};
use crate::world::World;

/// Any step may be put off for any time. Only the leader's pings have a deadline.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// One unit passes.
    Time,
    Elect,
    LoseData,
    BackUp,
    Restore,
    Of(usize, Move),
}

/// A step that concerns one contender.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Move {
    Join,
    /// It learns that no node is ahead. Its own may be gone by now, unless its lease is given.
    Hold(Drift),
    Leave,
    /// It reads the renewal node ahead, perhaps from a server that lags.
    Read {
        stale: bool,
        drift: Drift,
    },
    TakeOver,
    Send(Op, Drift),
    /// Its request reaches the follower, then the leader, and then the answer reaches the sidecar.
    Forward,
    Answer,
    Refuse,
    Receive,
    /// It loses its request or the reply, and resumes its session with this timeout or opens a new one.
    Connect(Units, Drift),
    Ping,
    AnswerPing,
    TakeReport,
    Expire,
    /// Someone else deletes its node.
    Intrude,
}

impl World {
    pub fn steps(&self, setup: &Setup, steps: &mut Vec<Step>) {
        steps.extend([Step::Time, Step::Elect]);
        if setup.loses_data && !self.data_was_lost && self.tree.may_be_lost(setup) {
            steps.push(Step::LoseData);
        }
        if !setup.has(Premise::CommitsAreKept) {
            steps.push(if self.backup.is_none() { Step::BackUp } else { Step::Restore });
        }
        for who in 0..3 {
            let mut offer = |open: bool, next: Move| steps.extend(open.then_some(Step::Of(who, next)));
            self.queue_moves(setup, who, &mut offer);
            self.request_moves(setup, who, &mut offer);
        }
    }

    pub fn ahead_of(&self, setup: &Setup, who: usize) -> Option<usize> {
        self.tree.ahead_of(setup, who, self.contenders[who].token?)
    }

    fn queue_moves(&self, setup: &Setup, who: usize, offer: &mut impl FnMut(bool, Move)) {
        let me = &self.contenders[who];
        let commits = me.session.is_none_or(|session| session.servers.commits());
        offer(me.phase == Phase::Out && commits && self.tree.settling == 0, Move::Join);
        offer(me.phase != Phase::Out && me.request.is_none(), Move::Leave);
        offer(me.wait.is_some_and(|wait| wait.left == 0) && commits, Move::TakeOver);
        offer(self.tree.nodes[who].is_some() && !setup.has(Premise::NobodyElseDeletes), Move::Intrude);
        if me.phase != Phase::Waiting {
            return;
        }
        let ahead = self.ahead_of(setup, who);
        let declared = |holder: usize| self.tree.renewals[holder] || !setup.has(Premise::OnlyDeclaredNodesAreDeleted);
        // To read the same version again changes nothing, on the same connection or a new one.
        let reads = ahead.is_some_and(declared) && me.wait.is_none_or(|wait| !wait.is_current);
        let is_first = ahead.is_none() && (me.session.is_some() || self.tree.nodes[who].is_some());
        setup.promise_drifts().for_each(|drift| offer(is_first && me.has_lease(), Move::Hold(drift)));
        for drift in setup.wait_drifts() {
            offer(reads, Move::Read { stale: false, drift });
            offer(reads, Move::Read { stale: true, drift });
        }
    }

    fn request_moves(&self, setup: &Setup, who: usize, offer: &mut impl FnMut(bool, Move)) {
        let me = &self.contenders[who];
        let is_idle = me.request.is_none();
        let servers = me.session.map(|session| session.servers);
        match me.request.map(|request| request.stage) {
            Some(Stage::Sent) => offer(true, Move::Forward),
            Some(Stage::Forwarded) if servers.is_none_or(|it| it.report != Lane::InFront) => {
                offer(true, Move::Answer);
                offer(me.request.is_some_and(|request| request.op == Op::Declare), Move::Refuse);
            }
            Some(Stage::Answered | Stage::Refused) => {
                offer(servers.is_none_or(|it| it.ping != Lane::InFront), Move::Receive)
            }
            None if setup.sidecars[who].declares && me.may_renew(setup) => {
                for drift in setup.promise_drifts() {
                    offer(!me.has_declared, Move::Send(Op::Declare, drift));
                    offer(me.has_declared, Move::Send(Op::Renew, drift));
                }
            }
            _ => {}
        }
        let Some(servers) = servers else { return offer(true, Move::Connect(setup.timeout, 0)) };
        for drift in setup.promise_drifts() {
            offer(is_idle && servers.granted > 0, Move::Send(Op::Sync, drift));
            offer(is_idle && servers.granted > 0, Move::Send(Op::Check, drift));
            for granted in setup.least_timeout()..=setup.timeout {
                offer(servers.deadline.is_some() || me.phase == Phase::Out, Move::Connect(granted, drift));
            }
        }
        offer(servers.ping_due.is_some(), Move::Ping);
        offer(servers.ping != Lane::Empty, Move::AnswerPing);
        offer(servers.report != Lane::Empty, Move::TakeReport);
        offer(servers.deadline.is_some_and(|left| left == 0 || !setup.has(Premise::NobodyElseCloses)), Move::Expire);
    }
}
