//! Which grant a step-down or a transfer ends, worked out from a lock's status.

use anyhow::{Result, bail, ensure};
use kube::ResourceExt;
use zklock_operator::crd::{Contender, DistributedLock, LISTED, Mode};

use crate::render::{names, why_unheld};

#[derive(Debug, PartialEq)]
pub enum Plan {
    End { holder: Contender, to: Option<String> },
    AlreadyHolds(String),
}

fn holders(lock: &DistributedLock) -> Result<&[Contender]> {
    let holders = lock.status.as_ref().map_or(&[][..], |status| &status.holders);
    ensure!(!holders.is_empty(), "nobody holds {}: {}", lock.name_any(), why_unheld(lock));
    Ok(holders)
}

pub fn step_down(lock: &DistributedLock, who: Option<&str>) -> Result<Plan> {
    let holders = holders(lock)?;
    let who = who.map(|who| who.strip_prefix("pod/").unwrap_or(who));
    let mut meant = holders.iter().filter(|holder| who.is_none_or(|who| who == holder.name || who == holder.token));
    match (meant.next(), meant.next()) {
        (Some(holder), None) => Ok(Plan::End { holder: holder.clone(), to: None }),
        (None, _) => {
            bail!("{:?} does not hold {}; it is held by {}", who.unwrap_or(""), lock.name_any(), names(holders))
        }
        _ => bail!(
            "{} is held by {}: give the name or the token of the one to step down",
            lock.name_any(),
            names(holders)
        ),
    }
}

pub fn transfer(lock: &DistributedLock, to: &str) -> Result<Plan> {
    let holders = holders(lock)?;
    if holders.iter().any(|holder| holder.name == to) {
        return Ok(Plan::AlreadyHolds(to.to_owned()));
    }
    let waiters = lock.status.as_ref().map_or(&[][..], |status| &status.waiters);
    // A full list may leave the pod out. The operator, which sees the whole queue, then decides.
    ensure!(
        waiters.len() >= LISTED || waiters.iter().any(|waiter| waiter.name == to),
        "{to:?} is not waiting for {}; the queue has {}",
        lock.name_any(),
        names(waiters)
    );
    // Every holder from this one on drains. A semaphore need free only one permit.
    let holder = if lock.spec.mode == Mode::Semaphore { &holders[holders.len() - 1] } else { &holders[0] };
    Ok(Plan::End { holder: holder.clone(), to: Some(to.to_owned()) })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn lock(mode: &str) -> DistributedLock {
        let holders = json!([{"name": "a", "token": "1"}, {"name": "b", "token": "2"}]);
        let status = json!({"holders": holders, "waiters": [{"name": "c", "token": "3"}]});
        serde_json::from_value(json!({"metadata": {"name": "job"}, "spec": {"mode": mode}, "status": status})).unwrap()
    }

    fn ended(plan: Result<Plan>) -> String {
        let Plan::End { holder, .. } = plan.unwrap() else { panic!("nothing is ended") };
        holder.name
    }

    #[test]
    fn a_transfer_drains_one_holder_of_a_semaphore_but_all_readers() {
        assert_eq!(ended(transfer(&lock("Semaphore"), "c")), "b");
        assert_eq!(ended(transfer(&lock("ReadWrite"), "c")), "a");
    }

    #[test]
    fn a_transfer_to_a_holder_moves_nothing() {
        assert_eq!(transfer(&lock("Semaphore"), "a").unwrap(), Plan::AlreadyHolds("a".into()));
    }

    #[test]
    fn one_of_several_holders_must_be_named_to_step_down() {
        assert!(step_down(&lock("Semaphore"), None).unwrap_err().to_string().contains("held by a, b: give the name"));
        assert_eq!(ended(step_down(&lock("Semaphore"), Some("2"))), "b");
        assert!(step_down(&lock("Semaphore"), Some("c")).unwrap_err().to_string().contains("does not hold"));
    }
}
