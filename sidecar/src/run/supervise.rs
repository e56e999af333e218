//! One run of the command, as `zklock run` sees it: relaying promises and signals to the guard, and standing in for it.

use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::{WaitOptions, waitpid};
use tokio::io::Interest;
use zklock_lock::Time;

use super::acquire::Grant;
use super::channel::channel;
use super::guard::{self, Order, Task};
use super::life::{Ending, StopCause};
use super::reentry::{self, OuterRuns};
use super::renewals::Renewals;
use super::signals::{Signalled, Signals};
use super::tree::Tree;
use crate::sys;

/// Runs the command under a grant. Returns once its whole tree is dead, with what would explain a `Stopped`.
/// It calls `on_stop` once a stop has begun, perhaps several times.
pub async fn supervise(
    mut task: Task<'_>,
    grant: Grant,
    outer: &OuterRuns,
    signals: &mut Signals,
    mut on_stop: impl FnMut(),
) -> Result<(Ending, String)> {
    let Grant { mut stream, schedule, locks } = grant;
    let policy = task.policy;
    let mut tree = Tree::new(task.reach).context("cannot become a subreaper")?;
    let (orders, order_receiver) = channel()?;
    let (report_sender, report) = channel()?;
    let reported = sys::readable(report.as_fd().try_clone_to_owned()?)?;
    let Some(guard) = sys::fork().context("cannot start the command's guard")? else {
        drop(orders);
        task.launch.env.push((reentry::VARIABLE, outer.listed_with(&locks)));
        guard::main(task, schedule, &stream, order_receiver, report_sender)
    };
    drop((order_receiver, report_sender));

    // From here on there is no early return, which would close the stream over a living tree.
    let plans_stops = policy.is_some_and(|policy| policy.grace.is_some() || policy.signal.is_some());
    let mut renewals = Renewals::new(schedule, &locks[0].token, plans_stops);
    let mut open = true;
    let ending = loop {
        let until_stand_in = renewals.schedule.stand_in_at.saturating_sub(Time::now().as_millis());
        tokio::select! {
            biased;
            ending = reported.async_io(Interest::READABLE, |_| report.receive()) => {
                if ending.is_err() {
                    renewals.cause = Some("the command's guard process was killed".to_owned());
                }
                break ending.ok();
            }
            () = tokio::time::sleep(Duration::from_millis(until_stand_in)) => break report.receive().ok(),
            event = stream.next(), if open => {
                open = event.is_ok();
                let stop_is_planned = renewals.handle(event, Time::now().as_millis());
                orders.send(&Order::Follow(renewals.schedule));
                if stop_is_planned && let Some(policy) = policy {
                    orders.send(&Order::Stop { signal: policy.stop_signal(), cause: StopCause::Releasing });
                }
                if renewals.cause.is_some() {
                    on_stop();
                }
            }
            signalled = signals.next() => match signalled {
                Signalled::Stop(signal) => {
                    orders.send(&Order::Stop { signal, cause: StopCause::Requested });
                    on_stop();
                }
                Signalled::ForInit(signal) => orders.send(&Order::ForwardAsToInit(signal)),
                Signalled::Forward(signal) => orders.send(&Order::Forward(signal)),
                Signalled::ChildEnded => drop(tree.reap(|_, _| ())),
            },
        }
    };
    if ending.is_none() {
        tree.kill_all();
    }
    stream.close();
    if ending.is_some() {
        let _ = waitpid(Some(guard), WaitOptions::UNTRACED);
    }
    let cause = renewals.cause.unwrap_or_else(|| "its promise was not renewed in time".to_owned());
    Ok((ending.unwrap_or(Ending::Stopped), cause))
}
