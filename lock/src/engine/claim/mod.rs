//! One contender's life.
//!
//! ```text
//!                                  ┌──────────────────── Queued ─────────────────────┐
//!                                  │         its turn, and a lease                   │
//!  Outside ──► Joining ──────────► │ Waiting ─────────► Held ──────────► Draining    │
//!     ▲                            │    │ gives up       │ lease lapses,  │ promises │
//!     │                            │    ▼                ▼ node is gone   │ are over │
//!     │                            │ Withdrawn          Lost              │          │
//!     │                            └────┼────────────────┼────────────────┼──────────┘
//!     └───── its node is gone ─── Leaving ◄──────────────┴────────────────┘
//! ```
//!
//! A loss during a promisee's grace leads from `Draining` to `Lost`.
//! An expired session sends every stage to `Outside`, and a lost connection does so for `Joining`. From `Outside` a
//! claim joins again, unless it is paused or closed. On Curator's semaphore it joins and waits twice: for the mutex, and
//! then for a permit.
//!
//! Its caller sees `Held` as held, `Draining` and the `Leaving` after it as releasing, and all else as waiting, or as
//! idle while it is paused.
//!
//! `inputs` records what has happened. `steps` acts on it, and is where a lock is granted. `objections` ends a grant.

mod context;
mod grace;
mod inputs;
mod join;
mod leave;
mod objections;
mod own_node;
mod promises;
mod steps;
mod view;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use context::Context;
use grace::Graces;
use join::Join;
use leave::Leave;
use own_node::OwnNode;
pub use promises::Promisee;
use promises::Promises;

use super::connection::{Connection, Delivery, QueueKey};
use super::protocol::ClaimId;
use super::queue_watch::{Turn, Verdict};
use super::session::Session;
use super::view::ClaimSpec;
use crate::lease::Term;
use crate::node::NodeData;
use crate::{Problem, Time};

/// The pause before joining again after a refusal.
const RETRY: Duration = Duration::from_secs(1);
/// A semaphore's mutex is held briefly by everyone who passes, so being behind it means little at first.
const MUTEX_PATIENCE: Duration = Duration::from_secs(1);

pub enum Input {
    FromZooKeeper(Delivery),
    Turn(Turn),
    Disconnected,
    Expired,
}

enum ClaimStage {
    Outside,
    Joining(Box<Join>),
    Queued(Box<OwnNode>, GrantState),
    Leaving(Box<Leave>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum GrantState {
    Waiting,
    /// For as long as this term of the lease lasts.
    Held(Term),
    /// It makes no new promise, except in a promisee's grace, and its node stays until all are over.
    Draining(Term),
    Withdrawn,
    Lost,
}

/// What the engine must do for a claim that has advanced.
pub enum Next {
    /// Advance it again at its next input, or at this time.
    Wait(Option<Time>),
    /// Its lock asks for a session with this timeout.
    Move(Duration),
    Remove,
}

pub struct Claim {
    id: ClaimId,
    pub spec: ClaimSpec,
    data: Arc<NodeData>,
    pub inbox: Vec<Input>,
    pub promises: Promises,
    pub graces: Graces,
    /// Why it stays out of the queue, if it does.
    pub paused: Option<Problem>,
    pub closed: bool,
    stage: ClaimStage,
    /// The queue that it is attached to, from `Joining` to `Leaving`.
    queue: Option<QueueKey>,
    /// Why it last left the queue, or failed to join it.
    last_problem: Option<Problem>,
    not_before: Time,
    waiting_since: Option<Time>,
}

impl Claim {
    pub fn new(id: ClaimId, mut spec: ClaimSpec, who: &NodeData, paused: Option<Problem>) -> Claim {
        Claim {
            id,
            data: Arc::new(NodeData { data: spec.data.take(), ..who.clone() }),
            spec,
            inbox: Vec::new(),
            promises: Promises::default(),
            graces: Graces::default(),
            paused,
            closed: false,
            stage: ClaimStage::Outside,
            queue: None,
            last_problem: None,
            not_before: Time::ZERO,
            waiting_since: None,
        }
    }

    /// Whether it holds, or may be one event away from that.
    pub fn needs_lease(&self) -> bool {
        match &self.stage {
            ClaimStage::Queued(node, GrantState::Waiting) if node.origin.for_mutex => false,
            ClaimStage::Queued(node, GrantState::Waiting) => node.turn.is_next || node.turn.verdict == Verdict::Clear,
            ClaimStage::Queued(_, GrantState::Held(_)) => true,
            _ => self.is_in_grace(),
        }
    }

    /// Whether it is draining, and waits for a promisee that asked for a grace.
    fn is_in_grace(&self) -> bool {
        matches!(self.stage, ClaimStage::Queued(_, GrantState::Draining(_))) && self.graces.is_anyone_stopping()
    }

    /// The only place where a promise is made. Returns its end, or None if the claim does not hold.
    pub fn promise(&mut self, to: Promisee, longest: Duration, connection: &Connection) -> Option<Time> {
        let now = connection.now;
        let (granted_in, latest_end) = match (&self.stage, to) {
            (ClaimStage::Queued(_, GrantState::Held(term)), _) => (*term, now + longest),
            (ClaimStage::Queued(_, GrantState::Draining(granted_in)), Promisee::Reader(promisee)) => {
                let grace_ends = self.graces.end_for(promisee, &self.promises, now)?;
                (*granted_in, grace_ends.min(now + longest))
            }
            _ => return None,
        };
        let until = connection.lease_of(self.id, granted_in)?.min(latest_end);
        if until > now {
            self.promises.make(to, until, now);
        }
        Some(until)
    }

    pub fn watch_now(&mut self) {
        if let ClaimStage::Queued(node, _) = &mut self.stage {
            node.watch_now();
        }
    }

    /// Takes the claim's own out of the nodes that its resumed session has. Returns whether one is unaccountably missing.
    pub fn resumed(&mut self, session_nodes: &mut BTreeSet<String>, session: &mut Session) -> bool {
        let now = session.connection.now;
        let may_be_taken_over = session.connection.renewals.until(self.id) <= now;
        let mut context = Context { connection: &mut session.connection, queues: &mut session.queues };
        match &mut self.stage {
            ClaimStage::Queued(node, _) => node.resumed(session_nodes, &mut context) && !may_be_taken_over,
            ClaimStage::Leaving(leave) => leave.resumed(session_nodes, now),
            ClaimStage::Outside | ClaimStage::Joining(_) => false,
        }
    }
}
