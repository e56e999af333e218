//! One session, on both sides: what ZooKeeper knows of it, and the lease that its sidecar proves.
//!
//! ```text
//!           request               request, report
//!  sidecar ─────────► follower ───────────────────► leader
//!          ◄───────── (touched) ◄────────────────── (deadline)
//!            answer                answer, ping
//! ```
//!
//! Each arrow keeps its order, and may stall for any time. Those of a follower that is cut off stall for good.

use crate::setup::{Drift, Premise, Setup, Units, count_down};

/// A ping or a report, between the follower and the leader.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Lane {
    #[default]
    Empty,
    OnItsWay,
    /// The request or its answer is behind it, and cannot pass.
    InFront,
}

impl Lane {
    fn send(&mut self) {
        if *self == Lane::Empty {
            *self = Lane::OnItsWay;
        }
    }

    pub fn queue_behind(&mut self) {
        if *self == Lane::OnItsWay {
            *self = Lane::InFront;
        }
    }
}

/// ZooKeeper's side.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Servers {
    /// When the leader may expire the session. `None` once it has.
    pub deadline: Option<Units>,
    /// The timeout of this connection.
    pub granted: Units,
    /// The connection leads to a leader that has a quorum. A deposed one still answers a `sync`, and commits nothing.
    pub has_quorum: bool,
    /// The follower has a touch, and the leader will ping within this time. Pings that fetch nothing are left out.
    pub ping_due: Option<Units>,
    pub ping: Lane,
    pub report: Lane,
}

impl Servers {
    /// A handshake touches the leader itself.
    pub fn connected(granted: Units) -> Servers {
        Servers { deadline: Some(granted), granted, has_quorum: true, ..Servers::default() }
    }

    pub fn commits(&self) -> bool {
        self.has_quorum && self.deadline.is_some()
    }

    /// The follower takes a request, and passes it on.
    pub fn forward(&mut self, setup: &Setup) {
        if self.commits() && self.ping == Lane::Empty {
            self.ping_due.get_or_insert(setup.ping_interval());
        }
        // A server in between keeps a report until it is pinged itself, and lets requests pass.
        if setup.has(Premise::NoHopBeforeTheLeader) {
            self.report.queue_behind();
        }
    }

    pub fn send_ping(&mut self) {
        self.ping.send();
        self.ping_due = None;
    }

    pub fn answer_ping(&mut self) {
        self.ping = Lane::Empty;
        self.report.send();
    }

    pub fn take_report(&mut self) {
        self.report = Lane::Empty;
        self.deadline = Some(self.granted);
    }

    /// The new leader gives a living session a full timeout, and hears nothing of it until it reconnects.
    pub fn elect(&mut self, setup: &Setup) {
        let deadline = self.deadline.map(|_| setup.timeout);
        *self = Servers { deadline, granted: self.granted, ..Servers::default() };
    }

    pub fn expire(&mut self) {
        *self = Servers { granted: self.granted, ..Servers::default() };
    }

    pub fn pass_time(&mut self) {
        self.deadline.iter_mut().chain(&mut self.ping_due).for_each(count_down);
        if self.ping_due == Some(0) {
            self.send_ping();
        }
    }
}

/// A touch that has been answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Round {
    /// The lease that it would prove.
    lease: Units,
    /// What is left of the ping gap.
    gap: Units,
}

/// The sidecar's side, with the names of `lock/src/lease.rs`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Lease {
    round: Option<Round>,
    /// The lease that the next write will prove.
    touched: Units,
    pub until: Units,
}

impl Lease {
    pub fn connected(&mut self, setup: &Setup, granted: Units, drift: Drift) {
        self.round = None;
        self.touched = setup.lease(granted, drift);
    }

    pub fn gap_is_over(&self) -> bool {
        self.round.is_some_and(|round| round.gap == 0)
    }

    /// The round's touch is on its way to the leader, ahead of any later write.
    pub fn fetched(&mut self) {
        if let Some(round) = self.round.take() {
            self.touched = round.lease;
        }
    }

    /// A request has been answered, whose touch would prove `lease`.
    pub fn round_ended(&mut self, setup: &Setup, lease: Units) {
        self.round.get_or_insert(Round { lease, gap: setup.ping_gap() });
    }

    pub fn written(&mut self) {
        self.until = self.until.max(std::mem::take(&mut self.touched));
    }

    pub fn pass_time(&mut self) {
        count_down(&mut self.touched);
        count_down(&mut self.until);
        if let Some(round) = &mut self.round {
            count_down(&mut round.lease);
            count_down(&mut round.gap);
        }
    }

    /// Forgets what can no longer lengthen the lease, so that states which differ only in that are one.
    pub fn tidy(&mut self) {
        self.round.take_if(|round| round.lease <= self.until.max(self.touched).max(round.gap));
        if self.touched <= self.until {
            self.touched = 0;
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Session {
    pub servers: Servers,
    pub lease: Lease,
}
