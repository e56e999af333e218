//! The signals that `zklock run` receives.

use std::io;
use std::os::fd::OwnedFd;

use libc::{SIGCHLD, SIGHUP, SIGINT, SIGPIPE, SIGQUIT, SIGTERM, SIGTSTP, SIGTTIN, SIGTTOU, SIGWINCH};
use rustix::process::{WaitOptions, wait};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::sys::{self, Caught};

pub struct Signals {
    source: AsyncFd<OwnedFd>,
    /// Whether someone has asked the command to end, after which it is not run again.
    pub asked_to_end: bool,
}

impl Signals {
    pub fn capture() -> io::Result<Self> {
        // Job control stops this process as it would any other. The guard then ends the command with its promise.
        let source = sys::capture_signals(&[SIGTSTP, SIGTTIN, SIGTTOU, SIGPIPE])?;
        Ok(Self { source: sys::readable(source)?, asked_to_end: false })
    }

    async fn catch(&self) -> Caught {
        match self.source.async_io(Interest::READABLE, sys::read_signal).await {
            Ok(caught) => caught,
            Err(_) => std::future::pending().await,
        }
    }

    /// While the command runs: the next signal to pass on to it, or `None` when a child has ended.
    pub async fn next(&mut self) -> Option<i32> {
        loop {
            let Caught { signal, by_kernel } = self.catch().await;
            self.asked_to_end |= matches!(signal, SIGTERM | SIGINT | SIGQUIT);
            match signal {
                SIGCHLD => return None,
                // A terminal signals its whole foreground group, so the command has had this one.
                SIGINT | SIGQUIT | SIGWINCH if by_kernel => {}
                _ => return Some(signal),
            }
        }
    }

    /// While there is no command: reaps orphans until a signal ends the wait, and returns that signal.
    pub async fn interruption(&self) -> i32 {
        loop {
            match self.catch().await.signal {
                SIGCHLD => while let Ok(Some(_)) = wait(WaitOptions::NOHANG) {},
                SIGHUP if sys::is_ignored(SIGHUP) => {}
                signal @ (SIGTERM | SIGINT | SIGQUIT | SIGHUP) => return signal,
                _ => {}
            }
        }
    }
}
