//! How far the bundled ensemble's TLS has come, and its next step. There is no I/O here.
//!
//! A step restarts the servers one by one, and reaches running pods only when their kubelets bring it. So for a while
//! both sides of a step are in use, and each side works with the other. The next step waits until this one is done.
//!
//! ```text
//!  stage:              Plain ◄──► Accepting ◄──► Preferring ◄──► Required
//!  servers accept      plain      both           both            TLS
//!  everyone dials      plain      plain          TLS             TLS
//!  mode                off                       optional        required
//!
//!  rotation:           Idle ──► Introducing ──► Retiring ──► Idle
//!  everyone trusts     old      both            both         new
//!  everyone shows      old      old             new          new
//! ```
//!
//! A server cannot rejoin its peers if their certificates are invalid or lost, so then no such step would end. Instead
//! all the servers are replaced at once, with new certificates. That costs holders their locks, so a clock's word is
//! not enough for it: servers must be missing too.

use std::cmp::Ordering;
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::generation::Generation;
use crate::pki::{Authority, Seconds};

/// How long a step waits for an identity that cannot be written. One namespace must not make everyone's certificates
/// expire.
const WRITE_PATIENCE: Seconds = 3600;
/// How long a server may take to rejoin a quorum before invalid certificates are taken for the cause.
const REJOIN_PATIENCE: Duration = Duration::from_secs(120);

/// The chart's `zookeeper.bundled.tls`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Mode {
    /// Plain text only
    Off,
    /// zklock uses TLS, and plain text is accepted too
    Optional,
    /// Clients and peers need certificates
    Required,
}

impl Mode {
    /// As the chart spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Mode::Off => "off",
            Mode::Optional => "optional",
            Mode::Required => "required",
        }
    }

    pub(super) fn stage(self) -> Stage {
        match self {
            Mode::Off => Stage::Plain,
            Mode::Optional => Stage::Preferring,
            Mode::Required => Stage::Required,
        }
    }
}

/// The chart has a ZooKeeper configuration for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Stage {
    Plain,
    Accepting,
    Preferring,
    Required,
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl Stage {
    fn toward(self, target: Stage) -> Stage {
        match (self, self.cmp(&target)) {
            (_, Ordering::Equal) => self,
            (Stage::Plain, _) | (Stage::Preferring, Ordering::Greater) => Stage::Accepting,
            (Stage::Required, _) | (Stage::Accepting, Ordering::Less) => Stage::Preferring,
            (Stage::Accepting, Ordering::Greater) => Stage::Plain,
            (Stage::Preferring, Ordering::Less) => Stage::Required,
        }
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
enum Rotation {
    Idle,
    /// With the next generation.
    Introducing(Generation),
    /// With the previous one.
    Retiring(Generation),
}

/// How far a change of the identities has come.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Delivery {
    Writing { since: Seconds },
    Written { at: Seconds },
    Done,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub stage: Stage,
    pub current: Generation,
    rotation: Rotation,
    /// The mark of the pods that have this step. `None` if no pod can have started without it.
    pub restart: Option<String>,
    /// The UIDs of the servers' pods that are to be deleted together.
    #[serde(default)]
    pub stranded: Vec<String>,
    /// Whether every server has come back with this step.
    restarted: bool,
    delivery: Delivery,
}

/// What the identities are made from.
#[derive(PartialEq)]
pub struct ForClients {
    /// The authorities of the servers' certificates, as PEM.
    pub trusted: String,
    pub issuer: Authority,
}

pub struct Goal<'a> {
    pub mode: Mode,
    pub hosts: &'a [String],
    pub lifetime: Seconds,
    pub delivery_time: Seconds,
    pub rotation_requested: bool,
}

/// What the driver has seen since the state was stored.
pub struct Seen {
    /// The API server's time.
    pub now: Seconds,
    /// The UIDs of the servers' pods. They may be left out while all are ready, and none is stranded.
    pub pods: Vec<String>,
    /// Whether all are available, and have the mark of this step.
    pub servers_restarted: bool,
    pub has_quorum: bool,
    /// How long it is since all were last ready.
    pub incomplete_for: Duration,
    pub identities_written: bool,
}

impl State {
    /// For servers that wait for their first certificates.
    pub fn new(stage: Stage, goal: &Goal, now: Seconds) -> anyhow::Result<State> {
        Ok(State {
            stage,
            current: Generation::new(goal.hosts, now, goal.lifetime)?,
            rotation: Rotation::Idle,
            restart: None,
            stranded: vec![],
            restarted: false,
            delivery: Delivery::Done,
        })
    }

    /// For servers whose certificates are of no more use.
    pub fn replacing(pods: &[String], stage: Stage, goal: &Goal, now: Seconds) -> anyhow::Result<State> {
        Ok(State {
            stranded: pods.to_vec(),
            delivery: Delivery::Writing { since: now },
            ..State::new(stage, goal, now)?
        })
    }

    /// Records what was seen, and takes the next step if this one is done.
    pub fn advance(&self, goal: &Goal, seen: &Seen) -> anyhow::Result<State> {
        let now = seen.now;
        let generate = || Generation::new(goal.hosts, now, goal.lifetime);
        let mut next = self.clone();
        next.stranded.retain(|pod| seen.pods.contains(pod));
        // The StatefulSet's status may still count a pod that has only just gone.
        let servers_restarted = seen.servers_restarted && self.stranded.is_empty();
        next.restarted |= servers_restarted;
        next.delivery = match self.delivery {
            // The clock was set back.
            Delivery::Writing { since } if since > now + WRITE_PATIENCE => Delivery::Writing { since: now },
            Delivery::Written { at } if at > now + goal.delivery_time => Delivery::Written { at: now },
            Delivery::Writing { since } if seen.identities_written || now >= since + WRITE_PATIENCE => {
                Delivery::Written { at: now }
            }
            Delivery::Written { at } if now >= at + goal.delivery_time => Delivery::Done,
            unchanged => unchanged,
        };

        if self.is_stuck(seen) {
            return State::replacing(&seen.pods, self.stage, goal, now);
        } else if !(next.is_step_done() && servers_restarted) {
            return Ok(next);
        } else if self.stage < Stage::Preferring && goal.mode != Mode::Off && !self.current.is_valid(now) {
            // No one uses them yet.
            next.current = generate()?;
            next.rotation = Rotation::Idle;
        } else if self.stage != goal.mode.stage() {
            next.stage = self.stage.toward(goal.mode.stage());
        } else {
            // A name too many is no reason to restart every server twice.
            let lacks_a_host = goal.hosts.iter().any(|host| !self.current.hosts.contains(host));
            let is_due = goal.rotation_requested || self.current.is_due(now) || lacks_a_host;
            match &self.rotation {
                _ if self.stage == Stage::Plain => return Ok(next),
                Rotation::Idle if is_due => next.rotation = Rotation::Introducing(generate()?),
                Rotation::Idle => return Ok(next),
                Rotation::Introducing(successor) if !successor.is_valid(now) => {
                    next.rotation = Rotation::Introducing(generate()?);
                }
                Rotation::Introducing(successor) => {
                    next.current = successor.clone();
                    next.rotation = Rotation::Retiring(self.current.clone());
                }
                Rotation::Retiring(_) => next.rotation = Rotation::Idle,
            }
        }

        next.restart = Some(format!("{} at {now}", next.step()));
        next.restarted = false;
        if next.for_clients() != self.for_clients() {
            next.delivery = Delivery::Writing { since: now };
        }
        Ok(next)
    }

    /// The mode that every server is in, or `None` while they restart or are between two.
    pub fn mode(&self) -> Option<Mode> {
        match self.stage {
            _ if !self.restarted => None,
            Stage::Plain => Some(Mode::Off),
            Stage::Accepting => None,
            Stage::Preferring => Some(Mode::Optional),
            Stage::Required => Some(Mode::Required),
        }
    }

    pub fn is_at_rest_in(&self, mode: Mode) -> bool {
        self.stage == mode.stage() && self.is_step_done() && !self.is_rotating()
    }

    pub fn is_rotating(&self) -> bool {
        self.rotation != Rotation::Idle
    }

    pub fn awaits_identities(&self) -> bool {
        matches!(self.delivery, Delivery::Writing { .. })
    }

    /// The end of the oldest certificate that anyone may still show.
    pub fn expires(&self) -> Seconds {
        self.trusted().map(Generation::expires).min().unwrap_or_default()
    }

    /// The generations that everyone trusts, the older first.
    pub fn trusted(&self) -> impl Iterator<Item = &Generation> {
        let generations = match &self.rotation {
            Rotation::Idle => vec![&self.current],
            Rotation::Introducing(next) => vec![&self.current, next],
            Rotation::Retiring(previous) => vec![previous, &self.current],
        };
        generations.into_iter()
    }

    pub fn client_authorities(&self) -> String {
        self.trusted().map(|generation| generation.client_authority.pair.certificate.as_str()).collect()
    }

    pub fn for_clients(&self) -> Option<ForClients> {
        if self.stage < Stage::Preferring {
            return None;
        }
        Some(ForClients { trusted: self.client_authorities(), issuer: self.current.client_authority.clone() })
    }

    /// For people.
    pub fn progress(&self) -> String {
        let waiting = match self.delivery {
            _ if !self.stranded.is_empty() => "replacing every server at once",
            _ if !self.restarted => "waiting for every server to restart and be ready",
            Delivery::Writing { .. } => "writing the namespaces' identities",
            Delivery::Written { .. } => "waiting for kubelets to bring the identities to running pods",
            Delivery::Done => "done",
        };
        format!("{}: {waiting}", self.step())
    }

    fn step(&self) -> String {
        match self.rotation {
            Rotation::Idle => format!("stage {}", self.stage),
            Rotation::Introducing(_) => format!("stage {}, trusting new authorities", self.stage),
            Rotation::Retiring(_) => format!("stage {}, showing new certificates", self.stage),
        }
    }

    /// Whether servers are missing, and some show a certificate with which their peers would refuse them.
    fn is_stuck(&self, seen: &Seen) -> bool {
        let previous = match &self.rotation {
            Rotation::Retiring(previous) if !self.restarted => Some(previous),
            _ => None,
        };
        self.stage >= Stage::Preferring
            && (!seen.has_quorum || seen.incomplete_for >= REJOIN_PATIENCE)
            && previous.into_iter().chain([&self.current]).any(|shown| !shown.is_valid(seen.now))
    }

    fn is_step_done(&self) -> bool {
        self.restarted && self.delivery == Delivery::Done
    }
}

#[cfg(test)]
mod tests;
