//! What one search is about: who contends, the times, and what has been taken away.

use std::ops::RangeInclusive;

/// A span of the servers' time. Every timer counts these down, and stops at 0.
pub type Units = u8;

/// How many units longer a sidecar's timer runs than it should. It is positive on a slow clock.
pub type Drift = i8;

/// Stands for 1%, both in a clock's drift and in the margins that the sidecar leaves for it.
const PERCENT: Units = 1;

/// How late the leader may ping: `min(1 s, T/4)`.
const LATENESS: Units = 1;

/// One contender's sidecar.
#[derive(Clone, Copy, Debug)]
pub struct Sidecar {
    /// It declares a takeover when it holds. Any sidecar takes over from one that does.
    pub declares: bool,
    /// It proves its lease, request by request. Otherwise it has a *given* lease, which ends just as its session does.
    pub proves: bool,
}

/// An assumption of `docs/guarantees.md`, or a rule of the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Premise {
    // Assumptions.
    TimeoutIsTwoTicks,
    ServersGrantOneTimeout,
    PingIsOnTime,
    NoHopBeforeTheLeader,
    CommitsAreKept,
    ClockIsNotSlow,
    ClockIsNotFast,
    NobodyElseDeletes,
    NobodyElseCloses,
    OneEnsemble,
    WallClockDoesNotJump,
    FewerElectionsThanSeconds,
    // The lease.
    WriteDoesNotProveItself,
    SyncWaitsForThePing,
    SyncComesBeforeTheWrite,
    ProofEndsWithAWrite,
    ProofNeedsAQuorum,
    LeaseCountsFromTheSend,
    LeaseLeavesAMargin,
    // The takeover.
    OnlyDeclaredNodesAreDeleted,
    DeleteChecksTheVersion,
    NewVersionRestartsTheWait,
    WaitLeavesAMargin,
    FirstPromiseCountsFromTheGrant,
    RenewalCountsFromTheSend,
    RenewalLeavesAMargin,
    OnlyANewVersionRenews,
    ReconnectLooksForTheRenewalNode,
    LateReplyRevivesNothing,
    PromiseEndsWithTheLease,
    // The tokens.
    NewRootSettles,
    TokenCountsFromTheRootsBirth,
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub sidecars: [Sidecar; 3],
    /// T.
    pub timeout: Units,
    /// ZooKeeper may lose all its data, once.
    pub loses_data: bool,
    /// Tokens keep their values, within the bounds of `tree.rs`. Otherwise they keep only their order, with no bounds.
    pub counts_tokens: bool,
    /// Each timer draws any drift. Otherwise it has the worst: the slowest for a promise, and the fastest for a wait.
    pub any_drift: bool,
    pub without: Option<Premise>,
}

impl Setup {
    pub fn has(&self, premise: Premise) -> bool {
        self.without != Some(premise)
    }

    /// One unit if the premise is gone, which is the least by which the model can break it.
    fn excess(&self, premise: Premise) -> Units {
        Units::from(!self.has(premise))
    }

    fn margin(&self, premise: Premise) -> Units {
        if self.has(premise) { PERCENT } else { 0 }
    }

    fn drifts(&self) -> (Drift, Drift) {
        let most = |premise| (PERCENT + self.excess(premise)).cast_signed();
        (-most(Premise::ClockIsNotFast), most(Premise::ClockIsNotSlow))
    }

    pub fn promise_drifts(&self) -> RangeInclusive<Drift> {
        let (fastest, slowest) = self.drifts();
        if self.any_drift { fastest..=slowest } else { slowest..=slowest }
    }

    pub fn wait_drifts(&self) -> RangeInclusive<Drift> {
        let (fastest, slowest) = self.drifts();
        if self.any_drift { fastest..=slowest } else { fastest..=fastest }
    }

    /// The longest time between two pings: half a tick, and the lateness.
    pub fn ping_interval(&self) -> Units {
        let half_tick = self.timeout / 4 + self.excess(Premise::TimeoutIsTwoTicks);
        half_tick + LATENESS + self.excess(Premise::PingIsOnTime)
    }

    /// What the sidecar allows for that.
    pub fn ping_gap(&self) -> Units {
        self.timeout / 4 + LATENESS - self.excess(Premise::SyncWaitsForThePing)
    }

    /// The least timeout that a server grants.
    pub fn least_timeout(&self) -> Units {
        self.timeout - self.excess(Premise::ServersGrantOneTimeout)
    }

    /// 0.99 of the timeout that was granted.
    pub fn lease(&self, granted: Units, drift: Drift) -> Units {
        (granted - self.margin(Premise::LeaseLeavesAMargin)).saturating_add_signed(drift)
    }

    /// D.
    fn takeover(&self) -> Units {
        self.timeout - self.timeout / 4 - LATENESS
    }

    /// 0.99 D.
    pub fn renewal(&self, drift: Drift) -> Units {
        (self.takeover() - self.margin(Premise::RenewalLeavesAMargin)).saturating_add_signed(drift)
    }

    /// 1.01 D.
    pub fn wait(&self, drift: Drift) -> Units {
        (self.takeover() + self.margin(Premise::WaitLeavesAMargin)).saturating_add_signed(drift)
    }

    /// How long a new root stays closed.
    pub fn settling(&self) -> Units {
        if self.has(Premise::NewRootSettles) { self.timeout - self.excess(Premise::WallClockDoesNotJump) } else { 0 }
    }
}

pub fn count_down(timer: &mut Units) {
    *timer = timer.saturating_sub(1);
}
