//! `zklock run`: a command that lives only while a lock is held.
//!
//! ```text
//! sidecar ── promises ──► zklock run ── schedule, signals ──► guard ──► command ──► its descendants
//! ```
//!
//! Closing the stream hands the promise back, so it is closed only once the whole tree is dead. `zklock run` and its
//! guard each keep the stream open, know the schedule and adopt orphans, so either may be killed or frozen.

mod acquire;
mod channel;
mod guard;
mod schedule;
mod signals;
mod supervise;
mod sys;
mod tree;

use std::ffi::OsString;
use std::io;
use std::process::{Command, ExitCode};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::builder::NonEmptyStringValueParser;
use zklock_lock::duration;

use crate::client::http::Socket;
use crate::client::patience::{Patience, say};
use guard::Ending;
use signals::Signals;
use tree::Reach;

/// EX_TEMPFAIL of sysexits(3). The other codes are those of env(1) and timeout(1).
const LOST: u8 = 75;
const FAILED: u8 = 125;
const CANNOT_EXECUTE: u8 = 126;
const NOT_FOUND: u8 = 127;

#[derive(Debug, clap::Args)]
#[command(after_help = "Exits with the command's code, or 75 if the lock was lost, 124 at the timeout, 125 if the \
                        lock cannot be asked for, and 126 or 127 if the command cannot be started.")]
pub struct Args {
    /// The lock; repeat it to take several, all or none [default: the one that the sidecar was given]
    #[arg(long = "lock", value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    locks: Vec<String>,
    /// The key within the lock; give one for all the locks, or one for each
    #[arg(long = "key", value_name = "KEY", allow_hyphen_values = true)]
    keys: Vec<String>,
    /// Share a read-write lock with other readers, or have it alone
    #[arg(long, value_parser = ["read", "write"])]
    access: Option<String>,
    /// Give up if a wait lasts this long; 0s tries once
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    timeout: Option<Duration>,
    /// After losing the lock, wait for it and run the command again
    #[arg(long)]
    rejoin: bool,
    /// Do not say what is being waited for
    #[arg(long, short)]
    quiet: bool,
    #[command(flatten)]
    socket: Socket,
    /// The command and its arguments. It gets the fencing token in ZKLOCK_TOKEN
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

impl Args {
    /// Forks, so it must be called before any thread is started.
    pub fn main(self) -> Result<ExitCode> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(ExitCode::from(runtime.block_on(self.run()).unwrap_or_else(|error| {
            say(format_args!("{error:#}"));
            FAILED
        })))
    }

    async fn run(&self) -> Result<u8> {
        let mut signals = Signals::capture()?;
        let reach = Reach::detect()?;
        ensure!(
            self.keys.len() <= 1 || self.keys.len() == self.locks.len(),
            "give --key once, or once for each --lock"
        );
        let mut patience = Patience::new(self.timeout, self.quiet);
        loop {
            let grant = tokio::select! {
                biased;
                signal = signals.interruption() => return Ok(128 + signal as u8),
                grant = acquire::acquire(self, &mut patience) => grant?,
            };
            let Some(grant) = grant else { return Ok(patience.give_up()) };
            let mut command = Command::new(&self.command[0]);
            command.args(&self.command[1..]);
            command.env("ZKLOCK_TOKEN", &grant.tokens[0]).env("ZKLOCK_TOKENS", grant.tokens.join(" "));
            match supervise::supervise(command, grant, reach, &mut signals).await? {
                (Ending::Exited(code), _) => return Ok(code),
                (Ending::Unstartable(errno), _) => {
                    say(format_args!("cannot run {:?}: {}", self.command[0], io::Error::from_raw_os_error(errno)));
                    return Ok(if errno == libc::ENOENT { NOT_FOUND } else { CANNOT_EXECUTE });
                }
                (Ending::TooLate, _) if !signals.asked_to_end => {}
                (Ending::TooLate | Ending::Stopped, cause) => {
                    say(format_args!("lost the lock, and stopped the command: {cause}"));
                    if !self.rejoin || signals.asked_to_end {
                        return Ok(LOST);
                    }
                    patience = Patience::new(self.timeout, self.quiet);
                }
            }
        }
    }
}
