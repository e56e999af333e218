//! Getting all the locks of a hold, or none.

use std::time::Duration;

use serde_json::value::RawValue;
use tokio::time::{Instant, timeout_at};
use zklock_lock::engine::{State, View};
use zklock_lock::zk::{Claim, Locks, is_server_too_old};
use zklock_lock::{Access, Problem, Reason};

use super::Holds;
use super::part::{self, LockSpec, Part};
use crate::serve::budget::{Charge, Priority};

/// How long past its deadline a request waits for ZooKeeper to say whether anyone is in the way.
const VERDICT_WAIT: Duration = Duration::from_secs(1);
const VERDICT_WAIT_FOR_A_TRY: Duration = Duration::from_secs(10);

/// What a request for a hold asks for.
pub struct HoldSpec {
    /// In the caller's order, with no lock twice.
    pub items: Vec<LockSpec>,
    pub owner: Option<String>,
    pub timeout: Option<Duration>,
    pub ttl: Option<Duration>,
    pub grace: Option<Duration>,
    pub data: Option<Box<RawValue>>,
}

pub struct Denied {
    pub problem: Problem,
    /// The lock that could not be had in time.
    pub item: Option<LockSpec>,
}

impl From<Problem> for Denied {
    fn from(problem: Problem) -> Denied {
        Denied { problem, item: None }
    }
}

/// Whether waiting cannot help.
fn is_final(problem: &Problem) -> bool {
    use Reason::*;
    if is_server_too_old(problem) {
        return true;
    }
    let reason = problem.reason;
    matches!(
        reason,
        LockNotFound
            | InvalidDefinition
            | AccessNotSupported
            | AccessDenied
            | TimeoutNotGranted
            | QueueFull
            | SequenceExhausted
            | AuthenticationFailed
            | InvalidCredentials
            | ShuttingDown
    )
}

#[derive(Clone, Copy)]
struct Deadline {
    /// The request's own timeout.
    soft: Instant,
    /// When it is answered even if ZooKeeper has given no verdict.
    hard: Instant,
}

impl Deadline {
    fn after(timeout: Option<Duration>) -> Deadline {
        let soft = Instant::now() + timeout.unwrap_or(Duration::MAX).min(Duration::from_secs(30 * 365 * 86_400));
        let extra = if timeout == Some(Duration::ZERO) { VERDICT_WAIT_FOR_A_TRY } else { VERDICT_WAIT };
        Deadline { soft, hard: soft + extra }
    }

    /// The first view that passes `test`, or why there was none in time.
    async fn wait(self, claim: &Claim, test: impl Fn(&View) -> bool) -> Result<Option<View>, Problem> {
        let decided = |view: &View| test(view) || view.why.as_ref().is_some_and(is_final);
        let answered =
            |view: &View| decided(view) || !matches!(view.reason(), Some(Reason::Connecting | Reason::Joining));
        let view = match timeout_at(self.soft, claim.until(decided)).await {
            Ok(view) => view,
            Err(_) => timeout_at(self.hard, claim.until(answered))
                .await
                .map_err(|_| Reason::ZooKeeperUnreachable.because("ZooKeeper did not answer in time: try again"))?,
        };
        match view {
            Some(View { why: Some(why), .. }) if is_final(&why) => Err(why),
            Some(view) if !test(&view) => Err(view.why.expect("only a grant has no reason")),
            view => Ok(view),
        }
    }
}

/// Reads the lock's definition without joining its queue, and refuses what could never be granted.
async fn check_definition(locks: &Locks, item: &LockSpec, deadline: Deadline) -> Result<(), Problem> {
    let claim = locks.claim(item.claim_spec(), Some(Reason::Released.because("only reading the definition")));
    deadline.wait(&claim, |view| view.reason() != Some(Reason::Connecting)).await.map(drop)
}

/// Takes the locks in one order that every sidecar shares, so that two holds never wait for each other.
///
/// Each new claim takes its share of `charge` with it.
pub async fn all(holds: &Holds, spec: &HoldSpec, promisee: u64, charge: &mut Charge) -> Result<Vec<Part>, Denied> {
    let deadline = Deadline::after(spec.timeout);
    for item in &spec.items {
        // A lone lock is checked by joining, unless it could be a read that reenters a write.
        if spec.items.len() > 1 || (spec.owner.is_some() && item.access == Access::Read) {
            check_definition(&holds.locks, item, deadline).await?;
            if let Some(owner) = &spec.owner {
                holds.shares.check_upgrade(owner, item)?;
            }
        }
    }
    let mut order: Vec<&LockSpec> = spec.items.iter().collect();
    order.sort();
    'again: loop {
        // The claims of an earlier attempt have taken their shares.
        charge.grow_to(spec.cost(), Priority::Ordinary)?;
        let mut parts: Vec<Part> = Vec::with_capacity(order.len());
        for item in &order {
            if let Some(why) = holds.closed.get() {
                return Err(why.clone().into());
            }
            // The hold must not be granted on a lock that was lost while this one was awaited.
            if let Some(held) = parts.last() {
                held.claim().watch_now();
            }
            let mut part = holds.shares.join(spec, item, promisee, charge)?;
            if part.entered_in_grace {
                parts.push(part);
                continue;
            }
            let outcome = tokio::select! {
                biased;
                outcome = deadline.wait(part.claim(), |view| view.state != State::Waiting) => outcome,
                () = any_lost(&parts) => continue 'again,
            };
            match outcome {
                Ok(Some(View { state: State::Held, token: Some(token), .. })) => part.token = token,
                // The grant ended before we saw it, so all the locks are let go and taken again.
                Ok(_) => continue 'again,
                Err(problem) => {
                    parts.push(part);
                    part::release_and_wait(parts).await;
                    return Err(Denied { problem, item: Some((*item).clone()) });
                }
            }
            parts.push(part);
        }
        if parts.iter().all(Part::stands) {
            parts.sort_by_key(|part| spec.items.iter().position(|item| *item == part.item));
            return Ok(parts);
        }
    }
}

async fn any_lost(parts: &[Part]) {
    if parts.is_empty() {
        return std::future::pending().await;
    }
    futures::future::select_all(parts.iter().map(|part| Box::pin(part.fallen()))).await;
}
