//! Waiting for a grant: by attaching to the sidecar's own, or by taking a hold.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use futures::FutureExt;
use hyper::StatusCode;
use serde_json::{Value, json};
use zklock_lock::Time;

use super::Args;
use super::schedule::Schedule;
use crate::client::answers::{Sidecar, Standing};
use crate::client::http::{Error, Stream, lock_path};
use crate::client::patience::Patience;

/// A promise with time enough left to start a command. Dropping it hands the promise back.
pub struct Grant {
    pub stream: Stream,
    pub schedule: Schedule,
    /// One for each lock, in the order in which they were asked for.
    pub tokens: Vec<String>,
}

struct Wanted {
    name: String,
    key: Option<String>,
}

/// Waits for the locks, through restarts of the sidecar. `None` at the timeout.
pub async fn acquire(args: &Args, patience: &mut Patience) -> Result<Option<Grant>> {
    loop {
        let unanswered = patience.runs_out(false);
        let error = tokio::select! {
            biased;
            () = unanswered => return Ok(None),
            attempt = attempt(args, patience) => match attempt {
                Ok(grant) => return Ok(grant),
                Err(error) => error.downcast::<Error>()?,
            },
        };
        let worth_retrying = match &error {
            Error::Refused { status: StatusCode::CONFLICT, .. } => patience.is_over() || args.rejoin,
            Error::Refused { status: StatusCode::NOT_FOUND, .. } => args.rejoin,
            other => other.is_transient(),
        };
        ensure!(worth_retrying, error);
        if !patience.retry(error.to_string()).await {
            return Ok(None);
        }
    }
}

async fn attempt(args: &Args, patience: &mut Patience) -> Result<Option<Grant>> {
    let sidecar: Sidecar = args.socket.get("/v1/sidecar").await?;
    let wanted = wanted(args, &sidecar)?;
    let mut stream = if attaches(args, &wanted, &sidecar)? {
        args.socket.events(&lock_path(&wanted[0].name, "/watch?attach=true"), None).await?
    } else {
        args.socket.events("/v1/holds", Some(hold_request(args, &wanted, patience.left()))).await?
    };
    let mut decided = false;
    loop {
        let mut standing: Standing = tokio::select! {
            biased;
            () = patience.runs_out(decided) => return Ok(None),
            standing = stream.next() => standing?,
        };
        // After a pause in this process, only the last of the events that piled up is true.
        while let Some(newer) = tokio::task::yield_now().then(|()| async { stream.next().now_or_never() }).await {
            standing = newer?;
        }
        let now = Time::now().as_millis();
        match Schedule::of(&standing, now) {
            Some(schedule) if now < schedule.term_at => {
                return Ok(Some(Grant { tokens: tokens(&wanted, &standing)?, stream, schedule }));
            }
            Some(_) => {}
            // A hold is never granted twice, so ask for another.
            None if standing.state == "releasing" && !standing.locks.is_empty() => bail!(Error::Disconnected),
            None => {
                decided = !standing.is_undecided();
                patience.observe(&standing);
            }
        }
    }
}

fn wanted(args: &Args, sidecar: &Sidecar) -> Result<Vec<Wanted>> {
    let names = if args.locks.is_empty() { vec![sidecar.default_lock()?] } else { args.locks.clone() };
    let mut keys = args.keys.iter().cycle();
    Ok(names.into_iter().map(|name| Wanted { name, key: keys.next().cloned() }).collect())
}

/// Whether the lock is the sidecar's own. A hold on that one would queue behind the sidecar, perhaps for ever.
fn attaches(args: &Args, wanted: &[Wanted], sidecar: &Sidecar) -> Result<bool> {
    let Some(own) = sidecar.lock.as_ref().filter(|_| sidecar.declared) else { return Ok(false) };
    if !wanted.iter().any(|lock| lock.name == *own && lock.key.is_none()) {
        return Ok(false);
    }
    let cure = "use a sidecar that does not contend by itself (--on-demand, or zklock.dev/acquire: on-demand)";
    ensure!(wanted.len() == 1, "the sidecar contends for {own}, so it cannot be taken with other locks; {cure}");
    ensure!(
        args.access.as_deref() != Some("write") || sidecar.access.as_deref() == Some("write"),
        "the sidecar contends for {own} as a reader, so it cannot give write access; {cure}"
    );
    Ok(true)
}

fn hold_request(args: &Args, wanted: &[Wanted], timeout: Option<Duration>) -> Value {
    let access = args.access.as_deref().unwrap_or("write");
    let locks = wanted.iter().map(|Wanted { name, key }| match key {
        Some(key) => json!({"name": name, "key": key, "access": access}),
        None => json!({"name": name, "access": access}),
    });
    let mut request = json!({"locks": locks.collect::<Vec<_>>()});
    if let Some(timeout) = timeout {
        // Rounded up, so that the sidecar's refusal comes after this command's own deadline.
        request["timeout"] = format!("{}ms", timeout.as_nanos().div_ceil(1_000_000)).into();
    }
    request
}

fn tokens(wanted: &[Wanted], standing: &Standing) -> Result<Vec<String>> {
    let token = |lock: &Wanted| {
        let granted = standing.locks.iter().find(|granted| granted.name == lock.name && granted.key == lock.key);
        let token = granted.map(|granted| &granted.token).or(standing.token.as_ref());
        token.cloned().ok_or_else(|| anyhow::anyhow!("the sidecar gave no token for {}", lock.name))
    };
    wanted.iter().map(token).collect()
}
