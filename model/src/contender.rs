//! What one sidecar believes, sends and promises.

use crate::session::{Servers, Session};
use crate::setup::{Drift, Premise, Setup, Units, count_down};
use crate::tree::Token;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Phase {
    #[default]
    Out,
    Waiting,
    /// It has promised all that it may, so it is in this phase just as long as a promise runs.
    Holding,
    /// Its promises have run out, and it has yet to delete its node.
    Lost,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    Sync,
    /// A write that changes nothing.
    Check,
    /// Creates the renewal node.
    Declare,
    /// Sets the renewal node's data.
    Renew,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Stage {
    Sent,
    Forwarded,
    /// With success. A failure tells the sidecar no more than a lost reply does, but for the next one.
    Answered,
    /// ZooKeeper will not create the renewal node, as when it is busy. That renews too, since nobody has read the node.
    Refused,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Request {
    pub op: Op,
    pub stage: Stage,
    /// It is a `sync` that was sent a ping gap after a round.
    follows_gap: bool,
    /// What is left, from the send, of the lease that its touch could prove and of the promise that it could renew.
    lease: Units,
    renewal: Units,
}

/// A waiter's watch on the renewal node ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Wait {
    pub holder: usize,
    pub left: Units,
    /// Stands for the version that was read: whether it is still the node's. Only ZooKeeper acts on this.
    pub is_current: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Contender {
    pub phase: Phase,
    pub token: Option<Token>,
    /// `None` with a given lease.
    pub session: Option<Session>,
    pub request: Option<Request>,
    /// How long it may promise, as a holder that declares a takeover.
    pub renewed: Option<Units>,
    /// It may have a renewal node.
    pub has_declared: bool,
    pub wait: Option<Wait>,
}

impl Contender {
    pub fn has_lease(&self) -> bool {
        self.session.is_none_or(|session| session.lease.until > 0)
    }

    /// It has handed back its promises, and forgets its node.
    pub fn leave(&mut self) {
        *self = Contender { session: self.session, ..Contender::default() };
    }

    pub fn send(&mut self, setup: &Setup, op: Op, drift: Drift) {
        let mut request = Request { op, stage: Stage::Forwarded, follows_gap: false, lease: 0, renewal: 0 };
        if matches!(op, Op::Declare | Op::Renew) {
            request.renewal = setup.renewal(drift);
            self.has_declared = true;
        } else if op == Op::Check && self.renewed.is_some() && !setup.has(Premise::OnlyANewVersionRenews) {
            request.renewal = setup.renewal(drift);
        }
        if let Some(Session { servers, lease }) = &mut self.session {
            request.stage = Stage::Sent;
            if op == Op::Sync || !setup.has(Premise::WriteDoesNotProveItself) {
                request.lease = setup.lease(servers.granted, drift);
            }
            if op == Op::Sync {
                request.follows_gap = lease.gap_is_over();
            } else if lease.gap_is_over() && !setup.has(Premise::SyncComesBeforeTheWrite) {
                lease.fetched();
            }
        }
        self.request = Some(request);
    }

    /// Takes the answer to its request. Returns whether that lengthened the time for which it may promise.
    pub fn receive(&mut self, setup: &Setup, request: Request) -> bool {
        if request.stage == Stage::Refused {
            self.has_declared = false;
        } else if let Some(Session { lease, .. }) = &mut self.session {
            if request.op == Op::Sync {
                if !setup.has(Premise::ProofEndsWithAWrite) {
                    lease.written();
                }
                if request.follows_gap {
                    lease.fetched();
                }
                lease.round_ended(setup, request.lease);
            } else {
                lease.written();
                lease.until = lease.until.max(request.lease);
            }
        }
        let renews = self.may_renew(setup) && request.renewal > self.renewed.unwrap_or(0);
        if renews {
            self.renewed = Some(request.renewal);
        }
        renews
    }

    /// Its request or the reply is lost. It resumes its session, and looks for its renewal node, or opens a new one.
    pub fn connect(&mut self, setup: &Setup, granted: Units, drift: Drift, finds_renewal_node: bool) {
        self.request = None;
        self.has_declared &= finds_renewal_node && setup.has(Premise::ReconnectLooksForTheRenewalNode);
        if let Some(Session { servers, lease }) = &mut self.session {
            // A shorter timeout shortens the lease, but cannot take back a promise.
            if self.phase != Phase::Holding {
                lease.until = lease.until.min(if servers.deadline.is_some() { granted } else { 0 });
            }
            lease.connected(setup, granted, drift);
            *servers = Servers::connected(granted);
        }
    }

    pub fn may_renew(&self, setup: &Setup) -> bool {
        self.phase == Phase::Holding || (self.phase == Phase::Lost && !setup.has(Premise::LateReplyRevivesNothing))
    }

    /// Forgets what no later step reads, so that states which differ only in that are one.
    pub fn tidy(&mut self, setup: &Setup) {
        self.session.iter_mut().for_each(|session| session.lease.tidy());
        let may_renew = self.may_renew(setup);
        self.has_declared &= may_renew;
        let Some(request) = &mut self.request else { return };
        if request.op != Op::Sync && request.stage == Stage::Answered {
            request.op = Op::Check;
        }
        if !may_renew {
            request.renewal = 0;
        }
    }

    pub fn pass_time(&mut self, setup: &Setup) {
        if let Some(session) = &mut self.session {
            session.servers.pass_time();
            session.lease.pass_time();
        }
        if let Some(request) = &mut self.request {
            // To count from the reply is to let no time pass until then.
            if setup.has(Premise::LeaseCountsFromTheSend) {
                count_down(&mut request.lease);
            }
            if setup.has(Premise::RenewalCountsFromTheSend) {
                count_down(&mut request.renewal);
            }
        }
        self.renewed.iter_mut().for_each(count_down);
        self.wait.iter_mut().for_each(|wait| count_down(&mut wait.left));

        let needs_lease = self.renewed.is_none() || setup.has(Premise::PromiseEndsWithTheLease);
        if self.phase == Phase::Holding && (self.renewed == Some(0) || (needs_lease && !self.has_lease())) {
            self.phase = Phase::Lost;
            self.renewed = None;
        }
    }
}
