//! The guard: the command's parent, which ends its tree on schedule whatever becomes of `zklock run`.
//!
//! It sits in a process group of its own with every signal blocked, and writes to no terminal or pipe, so that
//! nothing aimed at the job can stop it or hold it up.

use std::fs::File;
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::{FdFlags, fcntl_dupfd_cloexec, fcntl_setfd};
use rustix::net::{Shutdown, shutdown};
use rustix::process::{WaitStatus, setpgid};
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create, timerfd_settime,
};
use serde::{Deserialize, Serialize};
use zklock_lock::Time;

use super::channel::{Receiver, Sender};
use super::schedule::Schedule;
use super::sys;
use super::tree::{Reach, Tree};

/// The time between TERM and KILL for what the command leaves behind, and for a command whose `zklock run` died.
const LEFTOVER_GRACE_MS: u64 = 1000;
/// Above the descriptors that shell scripts name.
const LOWEST_INHERITED_FD: i32 = 20;

#[derive(Serialize, Deserialize)]
pub enum Order {
    Follow(Schedule),
    Forward(i32),
}

/// How a run ended. By then its whole tree is dead.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Ending {
    /// The command ended while the lock was held, with this code as a shell would give it.
    Exited(u8),
    /// The schedule ended the command.
    Stopped,
    /// The promise was too nearly over by the time that the command could start.
    TooLate,
    /// The command could not be started, with this errno.
    Unstartable(i32),
}

struct Guard {
    tree: Tree,
    signals: OwnedFd,
    alarm: OwnedFd,
    schedule: Schedule,
    /// The command, until it is reaped and its id may be reused.
    command: Option<i32>,
    /// Set when TERM is sent. From then on the schedule can only shorten.
    ending: Option<Ending>,
}

/// The whole life of the forked process.
pub fn main(
    command: Command,
    schedule: Schedule,
    reach: Reach,
    connection: BorrowedFd,
    orders: Receiver<Order>,
    report: Sender<Ending>,
) -> ! {
    let ending = match Guard::start(command, schedule, reach, connection) {
        Ok(guard) => guard.watch(&orders),
        Err(error) => match error.downcast_ref().and_then(io::Error::raw_os_error) {
            Some(libc::ETIMEDOUT) => Ending::TooLate,
            errno => Ending::Unstartable(errno.unwrap_or(libc::EIO)),
        },
    };
    report.send(&ending);
    // This closes the stream for every process that shares it, so a frozen `zklock run` does not keep the lock.
    let _ = shutdown(connection, Shutdown::Both);
    std::process::exit(0)
}

impl Guard {
    fn start(mut command: Command, schedule: Schedule, reach: Reach, connection: BorrowedFd) -> Result<Self> {
        let signals = sys::capture_signals(&[])?;
        // Unlike a timeout of poll(2), this clock counts the time that the machine is suspended.
        let alarm = timerfd_create(TimerfdClockId::Boottime, TimerfdFlags::CLOEXEC).map_err(io::Error::from)?;
        let tree = Tree::plant(reach)?;
        // As with flock(1), the tree shares the lock's descriptor. If both supervisors are killed at once, the
        // stream stays open for as long as anything that they left is alive.
        let inherited = fcntl_dupfd_cloexec(connection, LOWEST_INHERITED_FD).map_err(io::Error::from)?;
        fcntl_setfd(&inherited, FdFlags::empty()).map_err(io::Error::from)?;
        sys::tether(&mut command, schedule.term_at);
        if File::open("/dev/tty").is_err() {
            command.process_group(0);
        }
        let id = command.spawn()?.id().cast_signed();
        // Only now, so that on a terminal the command has inherited the job's group, which may read and gets Ctrl-C.
        let _ = setpgid(None, None);
        Ok(Self { tree, signals, alarm, schedule, command: Some(id), ending: None })
    }

    fn watch(mut self, orders: &Receiver<Order>) -> Ending {
        let mut orders = Some(orders);
        loop {
            while sys::read_signal(&self.signals).is_ok() {}
            let mut exit = None;
            let alive = self.tree.reap(|id, status| {
                if self.command.take_if(|command| *command == id).is_some() {
                    exit = Some(Ending::Exited(exit_code(status)));
                }
            });
            if !alive {
                return self.ending.or(exit).unwrap_or(Ending::Stopped);
            }
            if let Some(exit) = exit {
                self.wind_up(exit);
            }
            if orders.is_some_and(|orders| !self.obey(orders)) {
                orders = None;
                self.wind_up(Ending::Stopped);
            }
            let now = Time::now().as_millis();
            if now >= self.schedule.kill_at {
                break;
            }
            if now >= self.schedule.term_at && self.ending.is_none() {
                self.ending = Some(Ending::Stopped);
                self.tree.terminate();
            }
            if self.sleep(orders).is_err() {
                break;
            }
        }
        if let Some(command) = self.command {
            // Where the command leads a group, this ends most of the tree before any scan.
            sys::kill(-command, libc::SIGKILL);
        }
        self.tree.destroy();
        self.ending.unwrap_or(Ending::Stopped)
    }

    /// Carries out the orders that have come. False once `zklock run` has died.
    fn obey(&mut self, orders: &Receiver<Order>) -> bool {
        loop {
            match orders.receive() {
                Ok(Order::Follow(schedule)) if self.ending.is_none() => self.schedule = schedule,
                Ok(Order::Follow(schedule)) => self.schedule.kill_at = self.schedule.kill_at.min(schedule.kill_at),
                Ok(Order::Forward(signal)) => self.command.into_iter().for_each(|id| sys::kill(id, signal)),
                Err(error) => return error.kind() == io::ErrorKind::WouldBlock,
            }
        }
    }

    fn wind_up(&mut self, ending: Ending) {
        if self.ending.is_none() {
            self.ending = Some(ending);
            self.schedule.kill_at = self.schedule.kill_at.min(Time::now().as_millis() + LEFTOVER_GRACE_MS);
            self.tree.terminate();
        }
    }

    /// Sleeps until an order, a child's end, or the next step of the schedule.
    fn sleep(&self, orders: Option<&Receiver<Order>>) -> rustix::io::Result<()> {
        let at = if self.ending.is_none() { self.schedule.term_at } else { self.schedule.kill_at }.cast_signed();
        let once = Itimerspec {
            it_interval: Timespec { tv_sec: 0, tv_nsec: 0 },
            it_value: Timespec { tv_sec: at / 1000, tv_nsec: at % 1000 * 1_000_000 },
        };
        timerfd_settime(&self.alarm, TimerfdTimerFlags::ABSTIME, &once)?;
        let mut sources = vec![PollFd::new(&self.alarm, PollFlags::IN), PollFd::new(&self.signals, PollFlags::IN)];
        sources.extend(orders.map(|orders| PollFd::new(orders, PollFlags::IN)));
        rustix::io::retry_on_intr(|| poll(&mut sources, None)).map(drop)
    }
}

fn exit_code(status: WaitStatus) -> u8 {
    status.exit_status().or(status.terminating_signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
}
