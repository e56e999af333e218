//! Getting all the locks of a hold, or none.

use std::time::Duration;

use serde_json::value::RawValue;
use tokio::time::{Instant, timeout_at};
use zklock_lock::engine::{State, View};
use zklock_lock::zk::{Claim, Locks};
use zklock_lock::{Access, Problem, Reason};

use super::Holds;
use super::part::{self, Item, Part};

/// How long past its deadline a request waits for ZooKeeper to say whether anyone is in the way.
const GRACE: Duration = Duration::from_secs(1);
const GRACE_FOR_A_TRY: Duration = Duration::from_secs(10);

pub struct Plan {
    /// In the caller's order, with no lock twice.
    pub items: Vec<Item>,
    pub owner: Option<String>,
    pub timeout: Option<Duration>,
    pub ttl: Option<Duration>,
    pub data: Option<Box<RawValue>>,
}

pub struct Denied {
    pub problem: Problem,
    /// The lock that could not be had in time.
    pub item: Option<Item>,
}

impl From<Problem> for Denied {
    fn from(problem: Problem) -> Denied {
        Denied { problem, item: None }
    }
}

/// Whether waiting cannot help.
fn is_final(reason: Reason) -> bool {
    use Reason::*;
    matches!(
        reason,
        LockNotFound | InvalidDefinition | AccessNotSupported | AccessDenied | TimeoutNotGranted | QueueFull
    ) || matches!(reason, SequenceExhausted | AuthenticationFailed | InvalidCredentials | ShuttingDown)
}

#[derive(Clone, Copy)]
struct Deadline {
    soft: Instant,
    hard: Instant,
}

impl Deadline {
    fn after(timeout: Option<Duration>) -> Deadline {
        let soft = Instant::now() + timeout.unwrap_or(Duration::MAX).min(Duration::from_secs(30 * 365 * 86_400));
        Deadline { soft, hard: soft + if timeout == Some(Duration::ZERO) { GRACE_FOR_A_TRY } else { GRACE } }
    }

    /// The first view that passes `test`, or why there was none in time.
    async fn wait(self, claim: &Claim, test: impl Fn(&View) -> bool) -> Result<Option<View>, Problem> {
        let decided = |view: &View| test(view) || view.reason().is_some_and(is_final);
        let answered =
            |view: &View| decided(view) || !matches!(view.reason(), Some(Reason::Connecting | Reason::Joining));
        let view = match timeout_at(self.soft, claim.until(decided)).await {
            Ok(view) => view,
            Err(_) => timeout_at(self.hard, claim.until(answered))
                .await
                .map_err(|_| Reason::ZooKeeperUnreachable.because("ZooKeeper did not answer in time: try again"))?,
        };
        match view {
            Some(View { why: Some(why), .. }) if is_final(why.reason) => Err(why),
            Some(view) if !test(&view) => Err(view.why.expect("only a grant has no reason")),
            view => Ok(view),
        }
    }
}

/// Reads the lock's definition without joining its queue, and refuses what could never be granted.
async fn vet(locks: &Locks, item: &Item, deadline: Deadline) -> Result<(), Problem> {
    let claim = locks.claim(item.want(None), Some(Reason::Released.because("only reading the definition")));
    deadline.wait(&claim, |view| view.reason() != Some(Reason::Connecting)).await.map(drop)
}

/// Takes the locks in one order that every sidecar shares, so that two holds never wait for each other.
pub async fn all(holds: &Holds, plan: &Plan, reader: u64) -> Result<Vec<Part>, Denied> {
    let deadline = Deadline::after(plan.timeout);
    for item in &plan.items {
        // A lone lock is vetted by joining, unless it could be a read that reenters a write.
        if plan.items.len() > 1 || (plan.owner.is_some() && item.access == Access::Read) {
            vet(&holds.locks, item, deadline).await?;
            plan.owner.iter().try_for_each(|owner| holds.shares.check_upgrade(owner, item))?;
        }
    }
    let mut order: Vec<&Item> = plan.items.iter().collect();
    order.sort();
    'again: loop {
        let mut parts: Vec<Part> = Vec::with_capacity(order.len());
        for item in &order {
            if let Some(why) = holds.closed.get() {
                return Err(why.clone().into());
            }
            // The hold must not be granted on a lock that was lost while this one was awaited.
            parts.last().into_iter().for_each(|held| held.claim().watch_now());
            let mut part = holds.shares.join(plan.owner.as_deref(), item, &plan.data, reader)?;
            let outcome = tokio::select! {
                biased;
                outcome = deadline.wait(part.claim(), |view| view.state != State::Waiting) => outcome,
                () = any_lost(&parts) => continue 'again,
            };
            match outcome {
                Ok(Some(View { state: State::Held, token: Some(token), .. })) => part.token = token,
                Ok(_) => continue 'again,
                Err(problem) => {
                    parts.push(part);
                    part::release(parts).await;
                    return Err(Denied { problem, item: Some((*item).clone()) });
                }
            }
            parts.push(part);
        }
        if parts.iter().all(|part| part.loss().is_none()) {
            parts.sort_by_key(|part| plan.items.iter().position(|item| *item == part.item));
            return Ok(parts);
        }
    }
}

async fn any_lost(parts: &[Part]) {
    if parts.is_empty() {
        return std::future::pending().await;
    }
    futures::future::select_all(
        parts.iter().map(|part| Box::pin(part.claim().until(|view| view.state != State::Held))),
    )
    .await;
}
