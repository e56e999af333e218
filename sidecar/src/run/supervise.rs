//! One run of the command, as `zklock run` sees it: relaying promises and signals to the guard, and standing in for it.
//!
//! Nothing is printed while the command lives, since a full pipe would block this process.

use std::os::fd::AsFd;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::net::{Shutdown, shutdown};
use rustix::process::{WaitOptions, waitpid};
use tokio::io::Interest;
use zklock_lock::Time;

use super::acquire::Grant;
use super::channel::channel;
use super::guard::{self, Ending, Order};
use super::schedule::Schedule;
use super::signals::Signals;
use super::sys;
use super::tree::{Reach, Tree};
use crate::client::answers::Standing;
use crate::client::http::Error;

/// Runs the command under a grant. Returns once its whole tree is dead, with what would explain a `Stopped`.
pub async fn supervise(
    command: Command,
    grant: Grant,
    reach: Reach,
    signals: &mut Signals,
) -> Result<(Ending, String)> {
    let Grant { mut stream, mut schedule, tokens } = grant;
    let mut tree = Tree::plant(reach)?;
    let (orders, guards_orders) = channel()?;
    let (guards_report, report) = channel()?;
    let reported = sys::readable(report.as_fd().try_clone_to_owned()?)?;
    let Some(guard) = sys::fork().context("cannot start the command's guard")? else {
        drop(orders);
        guard::main(command, schedule, reach, stream.as_fd(), guards_orders, guards_report)
    };
    drop((guards_orders, guards_report));

    // From here on there is no early return, which would close the stream over a living tree.
    let mut cause = None;
    let mut open = true;
    let ending = loop {
        let patience = Duration::from_millis(schedule.take_over_at.saturating_sub(Time::now().as_millis()));
        tokio::select! {
            biased;
            ending = reported.async_io(Interest::READABLE, |_| report.receive()) => {
                if ending.is_err() {
                    cause = Some("the command's guard process was killed".to_owned());
                }
                break ending.ok();
            }
            () = tokio::time::sleep(patience) => break report.receive().ok(),
            event = stream.next(), if open => {
                open = event.is_ok();
                let now = Time::now().as_millis();
                let (next, loss) = follow(schedule, event, &tokens[0], now);
                if cause.is_none() && now < schedule.term_at {
                    (schedule, cause) = (next, loss);
                } else if next.kill_at < schedule.kill_at {
                    schedule = Schedule { term_at: schedule.term_at, ..next };
                }
                orders.send(&Order::Follow(schedule));
            }
            signal = signals.next() => match signal {
                Some(signal) => orders.send(&Order::Forward(signal)),
                None => drop(tree.reap(|_, _| ())),
            },
        }
    };
    if ending.is_none() {
        tree.destroy();
    }
    let _ = shutdown(&stream, Shutdown::Both);
    if ending.is_some() {
        let _ = waitpid(Some(guard), WaitOptions::UNTRACED);
    }
    Ok((ending.unwrap_or(Ending::Stopped), cause.unwrap_or_else(|| "its promise was not renewed in time".to_owned())))
}

/// The schedule after an event, and the cause if the event ends the grant.
fn follow(schedule: Schedule, event: Result<Standing, Error>, token: &str, now: u64) -> (Schedule, Option<String>) {
    let standing = match event {
        Ok(standing) => standing,
        // The promise outlasts the sidecar that made it, but nothing can renew it.
        Err(error) => return (schedule.draining(now), Some(error.to_string())),
    };
    let same_grant = standing.token.as_deref().is_none_or(|current| current == token);
    match Schedule::of(&standing, now) {
        Some(renewed) if same_grant => (renewed, None),
        Some(_) => (schedule.broken(now), Some("the lock was granted anew".to_owned())),
        None if standing.state == "releasing" && !standing.has_reason(&["NodeDeleted", "SessionExpired"]) => {
            (schedule.draining(now), Some(standing.why()))
        }
        None => (schedule.broken(now), Some(standing.why())),
    }
}
