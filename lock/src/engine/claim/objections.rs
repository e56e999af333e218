//! Why a claim may not join the queue or may not stay in it, and what each such reason does to its grant.

use std::time::Duration;

use super::own_node::{OwnNode, node_deleted};
use super::{Claim, ClaimStage, GrantState, RETRY};
use crate::engine::connection::Connection;
use crate::engine::protocol::{Action, Report};
use crate::engine::queue_watch::Verdict;
use crate::engine::session::{CachedDefinition, DefinitionCache, Session, connecting};
use crate::{Access, Definition, Mode, Problem, Reason};

/// Why a claim must leave the queue.
pub enum Objection {
    /// A holder drains first.
    Planned(Problem),
    /// The node or the lease is gone, so there is nothing to drain under.
    Loss(Problem),
    /// A waiter cannot be served now, and pauses before it joins again.
    Refusal(Problem),
}

impl Claim {
    /// Starts leaving the queue. A holder's node stays until its promises are over.
    pub fn give_up(&mut self, why: Problem, connection: &mut Connection) {
        self.end(Objection::Planned(why), connection);
    }

    pub(super) fn end(&mut self, objection: Objection, connection: &mut Connection) {
        let in_grace = self.is_in_grace();
        let ClaimStage::Queued(node, state) = &mut self.stage else { return };
        let (why, lost) = match objection {
            Objection::Planned(why) => (why, false),
            Objection::Loss(why) => (why, true),
            Objection::Refusal(why) => {
                self.not_before = connection.now + RETRY;
                (why, false)
            }
        };
        match *state {
            GrantState::Waiting => *state = GrantState::Withdrawn,
            GrantState::Held(granted_in) => {
                if lost {
                    *state = GrantState::Lost;
                } else {
                    *state = GrantState::Draining(granted_in);
                    self.graces.begin_stop(&self.promises, connection.now);
                }
                let report = Report::Ended { lock: self.spec.lock.clone(), token: node.token, reason: why.reason };
                connection.actions.push(Action::Report(report));
                if !self.spec.rejoin {
                    self.paused = Some(why.clone());
                }
            }
            GrantState::Draining(_) if lost && in_grace => *state = GrantState::Lost,
            GrantState::Draining(_) | GrantState::Withdrawn | GrantState::Lost => return,
        }
        self.last_problem = Some(why);
    }

    /// A node on a shared path outlasts the root. The lock that is defined next need not queue behind it, and waits only
    /// one timeout for older promises. So a grace needs the definition that its node was made under.
    pub(super) fn end_orphaned_grace(&mut self, cache: &DefinitionCache) {
        if let ClaimStage::Queued(node, _) = &self.stage
            && cache.get().is_none_or(|cached| cached.stat.czxid != node.origin.incarnation)
        {
            self.graces.end_all();
        }
    }

    /// Why this claim may have no node at all, whatever the queue is like.
    pub(super) fn reason_to_stay_out(&self, cache: &DefinitionCache, timeouts: &Timeouts) -> Option<Problem> {
        let definition = match &cache.latest {
            None => return Some(connecting()),
            Some(Err(problem)) => return Some(problem.clone()),
            Some(Ok(cached)) => &cached.definition,
        };
        if self.spec.access == Access::Read && definition.mode != Mode::ReadWrite {
            return Some(Reason::AccessNotSupported.because(format!(
                "access \"read\" needs a ReadWrite lock, and the mode of {} is {:?}: ask for \"write\"",
                self.spec.lock, definition.mode
            )));
        }
        timeouts.refusal().or_else(|| definition.closed()).or_else(|| self.paused.clone())
    }

    /// For a claim that waits, holds or is in a grace. The gravest reason comes first.
    pub(super) fn reason_to_leave(
        &self,
        cache: &DefinitionCache,
        timeouts: &Timeouts,
        connection: &Connection,
    ) -> Option<Objection> {
        let (node, granted_in) = match &self.stage {
            ClaimStage::Queued(node, GrantState::Waiting) => (node, None),
            ClaimStage::Queued(node, GrantState::Held(term)) => (node, Some(*term)),
            ClaimStage::Queued(node, GrantState::Draining(granted_in)) if self.is_in_grace() => {
                (node, Some(*granted_in))
            }
            _ => return None,
        };
        let holding = granted_in.is_some();
        if granted_in.is_some_and(|term| connection.lease_of(self.id, term).is_none()) {
            return Some(Objection::Loss(Reason::LeaseLapsed.because("ZooKeeper did not confirm the session in time")));
        }
        if node.gone {
            return Some(Objection::Loss(node_deleted()));
        }
        if let Some(problem) = self.reason_to_stay_out(cache, timeouts) {
            return Some(Objection::Planned(problem));
        }
        if let Some(problem) = self.request_to_leave(node, cache.get()?) {
            return Some(Objection::Planned(problem));
        }
        match &node.turn.verdict {
            Verdict::Blocked if holding => Some(Objection::Planned(
                Reason::PermitsLowered
                    .because("the semaphore now has fewer permits than holders, and this one is among the newest"),
            )),
            _ if holding => None,
            Verdict::Refused(problem) => Some(Objection::Refusal(problem.clone())),
            _ => node.failure.clone().map(Objection::Refusal),
        }
    }

    /// Whether someone has asked for this node to go.
    fn request_to_leave(&self, node: &OwnNode, cached: &CachedDefinition) -> Option<Problem> {
        if cached.stat.czxid != node.origin.incarnation {
            return Some(Reason::Retired.because("the lock was deleted and made again"));
        }
        if node.revoked {
            return Some(Reason::Revoked.because("another contender asked this one to let go"));
        }
        if let Some(range) = cached.definition.handover
            && self.spec.key.is_none()
            && (range.contains(node.token) || node.mutex.as_ref().is_some_and(|mutex| range.contains(mutex.token)))
        {
            return Some(Reason::SteppedDown.because("the lock is being handed over"));
        }
        None
    }
}

pub fn too_slow() -> Problem {
    Reason::ZooKeeperUnreachable.because(
        "ZooKeeper answers too slowly to prove a lease, so this contender gave up its turn: raise sessionTimeout, or \
         mend the network or the servers",
    )
}

/// The timeouts of a claim's session.
pub struct Timeouts {
    pub asked: Duration,
    granted: Duration,
    /// Of the session and all its locks.
    pub shortest: Duration,
}

impl Timeouts {
    pub fn of(session: &Session) -> Timeouts {
        Timeouts {
            asked: session.timeout,
            granted: session.granted_timeout,
            shortest: session.definitions.shortest_timeout(),
        }
    }

    fn refusal(&self) -> Option<Problem> {
        if self.granted == self.asked {
            return None;
        }
        Definition { session_timeout: self.asked, ..Definition::default() }.refuses_timeout(self.granted)
    }
}
