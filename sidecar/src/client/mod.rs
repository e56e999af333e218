//! `zklock status`, `check`, `wait` and `step-down`: the socket's routes, for shells and probes.

pub mod answers;
pub mod http;
pub mod patience;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde::Deserialize;
use zklock_contract::kubelet::READY_PATH;
use zklock_lock::{Time, duration};

use answers::{LockState, Sidecar};
use http::{Socket, lock_path};
use patience::{Patience, say};

const NOT_HELD: u8 = 1;
const FAILED: u8 = 2;

/// These routes answer from memory, so only a frozen sidecar takes this long.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a result waits for room on standard output.
const PRINT_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Show whether this sidecar holds its lock, and why not
    Status {
        #[command(flatten)]
        lock: NamedLock,
        /// Print the socket's JSON answer
        #[arg(long)]
        json: bool,
    },
    /// Exit 0 only while the lock is held: 1 if it is not, 2 if the sidecar cannot be asked
    Check {
        #[command(flatten)]
        lock: NamedLock,
        /// Succeed only if the lock is promised for this long; 0s asks for no promise
        #[arg(long = "for", value_name = "DURATION", value_parser = duration::parse)]
        promise: Option<Duration>,
        /// Succeed only if the wrapped command is also ready for traffic
        #[arg(long)]
        ready: bool,
    },
    /// Wait until the lock is held, and print its token
    Wait {
        #[command(flatten)]
        lock: NamedLock,
        /// Give up after this long, with exit code 124
        #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
        timeout: Option<Duration>,
    },
    /// Drain, release the lock, and rejoin at the back of the queue
    StepDown {
        #[command(flatten)]
        lock: NamedLock,
    },
}

#[derive(Debug, clap::Args)]
pub struct NamedLock {
    /// The lock [default: the one that the sidecar was given]
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    name: Option<String>,
    #[command(flatten)]
    socket: Socket,
}

/// How a command that reached the sidecar ends.
enum Outcome {
    /// With this line on standard output.
    Print(String),
    Exit(u8),
}

impl Command {
    pub fn main(self) -> Result<ExitCode> {
        let code = self.run().unwrap_or_else(|error| {
            say(format_args!("{error:#}"));
            FAILED
        });
        Ok(ExitCode::from(code))
    }

    fn run(self) -> Result<u8> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let outcome = runtime.block_on(async {
            match self {
                Self::Status { lock, json } => promptly(lock.status(json)).await,
                Self::Check { lock, promise, ready } => promptly(lock.check(promise, ready)).await,
                Self::Wait { lock, timeout } => lock.wait(Patience::new(timeout, false)).await,
                Self::StepDown { lock } => promptly(lock.step_down()).await,
            }
        });
        // This closes the connections, so that no stream keeps a promise while the result waits for its reader.
        drop(runtime);
        match outcome? {
            Outcome::Print(line) => print(line).map(|()| 0),
            Outcome::Exit(code) => Ok(code),
        }
    }
}

async fn promptly(request: impl Future<Output = Result<Outcome>>) -> Result<Outcome> {
    let answer = tokio::time::timeout(ANSWER_TIMEOUT, request).await.ok();
    answer
        .with_context(|| format!("the sidecar did not answer in {}; is it frozen?", duration::format(ANSWER_TIMEOUT)))?
}

/// Writes a command's result to standard output. A result is never dropped in silence: the command fails instead.
pub fn print(line: impl std::fmt::Display) -> Result<()> {
    zklock_service::output::write_within(std::io::stdout(), format!("{line}\n").as_bytes(), PRINT_PATIENCE)
        .context("the command succeeded, but cannot write its result: read standard output, or send it to /dev/null")
}

impl NamedLock {
    async fn name(&self) -> Result<String> {
        match &self.name {
            Some(name) => Ok(name.clone()),
            None => self.socket.get::<Sidecar>("/v1/sidecar").await?.default_lock(),
        }
    }

    async fn status(&self, json: bool) -> Result<Outcome> {
        let name = self.name().await?;
        // Looking must not delay a handover, so it asks for no promise.
        let body: serde_json::Value = self.socket.get(&lock_path(&name, "?for=0s")).await?;
        let line = match LockState::deserialize(&body)? {
            _ if json => body.to_string(),
            LockState { held: true, token: Some(token), .. } => format!("{name}: held, token {token}"),
            answer => format!("{name}: {}: {}", answer.state, answer.why()),
        };
        Ok(Outcome::Print(line))
    }

    async fn check(&self, promise: Option<Duration>, ready: bool) -> Result<Outcome> {
        let name = self.name().await?;
        let query = promise.map(|promise| format!("?for={}ms", promise.as_millis())).unwrap_or_default();
        let needed = u128::from(Time::now().as_millis()) + promise.unwrap_or_default().as_millis();
        let answer: LockState = self.socket.get(&lock_path(&name, &query)).await?;
        if !answer.held {
            say(format_args!("{name}: {}: {}", answer.state, answer.why()));
        } else if answer.valid_until_boot_ms.is_none_or(|end| u128::from(end) < needed) {
            say(format_args!("{name} is promised for only {}ms; ask for less with --for", answer.valid_for_ms));
        } else if ready && !self.socket.passes(READY_PATH).await? {
            say(format_args!("{name} is held, but its command is not ready for traffic yet"));
        } else {
            return Ok(Outcome::Exit(0));
        }
        Ok(Outcome::Exit(NOT_HELD))
    }

    async fn step_down(&self) -> Result<Outcome> {
        let name = self.name().await?;
        self.socket.post(&lock_path(&name, "/step-down")).await?;
        Ok(Outcome::Print(format!("{name}: stepping down")))
    }

    async fn wait(&self, mut patience: Patience) -> Result<Outcome> {
        loop {
            let unanswered = patience.runs_out(false);
            let attempt = tokio::select! {
                attempt = self.watch(&mut patience) => attempt,
                () = unanswered => Ok(None),
            };
            match attempt {
                Ok(Some(token)) => return Ok(Outcome::Print(token)),
                Ok(None) => return Ok(Outcome::Exit(patience.give_up())),
                Err(error) if !error.downcast_ref().is_some_and(http::Error::is_transient) => return Err(error),
                Err(error) => {
                    if !patience.retry(error.to_string()).await {
                        return Ok(Outcome::Exit(patience.give_up()));
                    }
                }
            }
        }
    }

    /// Follows one connection to the grant's token, or to the timeout.
    async fn watch(&self, patience: &mut Patience) -> Result<Option<String>> {
        let name = self.name().await?;
        let mut stream = self.socket.events(&lock_path(&name, "/watch"), None).await?;
        let mut decided = false;
        loop {
            let answer: LockState = tokio::select! {
                answer = stream.next() => answer?,
                () = patience.runs_out(decided) => return Ok(None),
            };
            if answer.has_reason(&["NotDeclared"]) {
                bail!("{name} would never be held: {}", answer.why());
            }
            if !answer.held {
                decided = !answer.is_undecided();
                patience.observe(&answer);
            } else if answer.valid_until_boot_ms.is_some_and(|end| end > Time::now().as_millis()) {
                return Ok(answer.token);
            }
        }
    }
}
