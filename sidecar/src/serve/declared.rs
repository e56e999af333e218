//! The lock that the sidecar contends for by itself, and when it does.
//!
//! A leader is a process, and shows itself by an attached stream. So a pod whose program leads is in the queue only while
//! one is open, and each gets a grant of its own: neither a crash nor a sibling inherits it.

use std::sync::{Arc, Mutex};

use tokio::sync::OwnedSemaphorePermit;
use zklock_lock::engine::{ClaimSpec, State};
use zklock_lock::zk::{Claim, Locks};
use zklock_lock::{LockPath, Problem, Reason, Token};

use super::health::Health;
use super::holder::Follower;
use super::seats::Seats;

/// How the sidecar's place in the queue depends on attached streams.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Contention {
    /// It contends by itself, for a program that polls. The first `lead` makes this `WhileAttached`.
    UntilFirstLead,
    WhileAttached,
    Always,
}

/// Who attaches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    /// Its grant ends with it.
    Leader,
    /// It borrows the grant of a sidecar that contends by itself, and leaves that as it found it.
    Borrower,
}

/// All that can keep the sidecar out of the queue, beside an empty seat.
struct Conditions {
    contention: Contention,
    unwell: Option<Problem>,
}

impl Conditions {
    fn reason_to_stay_out(&self, seats: &Seats) -> Option<Problem> {
        if let absent @ [_, ..] = &seats.absent()[..] {
            let absent = absent.join(", ");
            return Some(
                Reason::NotAttached.because(format!("this pod's containers hold together, and not all run: {absent}")),
            );
        }
        if self.contention == Contention::WhileAttached && !seats.are_all_taken() {
            return Some(Reason::NotAttached.because(
                "this sidecar contends only while a `lead` or a `zklock run` is open: start one or, for a program that \
                 also polls, set zklock.dev/acquire: always",
            ));
        }
        self.unwell.clone()
    }
}

pub struct Declared {
    pub lock: LockPath,
    pub claim: Claim,
    pub seats: Seats,
    pub holder: Follower,
    conditions: Mutex<Conditions>,
    /// The command's prober will say when it is ready for traffic.
    awaits_ready: bool,
}

impl Declared {
    pub fn start(
        locks: &Locks,
        spec: ClaimSpec,
        contention: Contention,
        seats: Seats,
        awaits_ready: bool,
        health: Option<Health>,
    ) -> Arc<Declared> {
        let is_wrapped = contention == Contention::WhileAttached;
        let unwell = health.as_ref().filter(|_| !is_wrapped).map(Health::not_yet);
        let conditions = Conditions { contention, unwell };
        let declared = Arc::new(Declared {
            lock: spec.lock.clone(),
            claim: locks.claim(spec, conditions.reason_to_stay_out(&seats)),
            conditions: Mutex::new(conditions),
            seats,
            holder: Follower::default(),
            awaits_ready,
        });
        tokio::spawn(declared.clone().log_changes());
        if let Some(health) = health {
            if is_wrapped {
                tokio::spawn(declared.clone().check_while_running(health));
            } else {
                tokio::spawn(declared.clone().contend_while_well(health));
            }
        }
        declared
    }

    fn change(&self, edit: impl FnOnce(&mut Conditions)) {
        let mut conditions = self.conditions.lock().expect("a panic aborts");
        edit(&mut conditions);
        self.claim.pause(conditions.reason_to_stay_out(&self.seats));
    }

    /// Waits until no other stream has this seat.
    pub async fn attach(self: Arc<Self>, seat: usize, announces: bool, caller: Caller) -> Attachment {
        let turn = self.seats.take(seat, announces).await;
        self.change(|conditions| {
            if caller == Caller::Leader && conditions.contention == Contention::UntilFirstLead {
                conditions.contention = Contention::WhileAttached;
            }
        });
        Attachment { declared: self, seat, caller, _turn: turn }
    }

    /// The token of the grant, while it is held or being released.
    pub fn token(&self) -> Option<Token> {
        self.claim.view()?.token
    }

    /// Whether the grant's command has yet to become ready for traffic.
    pub fn is_starting(&self) -> bool {
        self.awaits_ready && self.seats.ready_for() != self.token()
    }

    async fn contend_while_well(self: Arc<Self>, mut health: Health) {
        let set_unwell = |problem| self.change(|conditions| conditions.unwell = problem);
        loop {
            health.until_well(|problem| set_unwell(Some(problem))).await;
            set_unwell(None);
            set_unwell(Some(health.until_unwell().await));
        }
    }

    /// A wrapped command runs only while the lock is held, so its health cannot decide whether to contend.
    async fn check_while_running(self: Arc<Self>, mut health: Health) {
        while let Some(granted) = self.claim.until(|view| view.state == State::Held).await {
            let failure = health.until_run_fails();
            tokio::select! {
                biased;
                _ = self.claim.until(|view| view.state != State::Held || view.token != granted.token) => {}
                problem = failure => self.claim.step_down(problem),
            }
        }
    }

    async fn log_changes(self: Arc<Self>) {
        let mut last = None;
        while let Some(view) = self.claim.until(|view| last != Some((view.state, view.reason()))).await {
            last = Some((view.state, view.reason()));
            // The application hears first.
            tokio::task::yield_now().await;
            let (lock, state, token) =
                (self.lock.name(), view.state.as_str(), view.token.map(|token| token.to_string()));
            match view.why {
                None => tracing::info!(lock, state, token, "granted"),
                Some(why) if why.reason == Reason::Joining => {}
                Some(why) => tracing::info!(lock, state, token, reason = %why.reason, "{}", why.message),
            }
        }
    }
}

pub struct Attachment {
    declared: Arc<Declared>,
    seat: usize,
    caller: Caller,
    _turn: OwnedSemaphorePermit,
}

impl Attachment {
    pub fn borrows(&self) -> bool {
        self.caller == Caller::Borrower
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.declared.change(|_| self.declared.seats.leave(self.seat));
        // A sidecar that always contends has not let go yet.
        if self.caller == Caller::Leader && self.declared.token().is_some() {
            self.declared.claim.step_down(Reason::Released.because("the leader has gone"));
        }
    }
}
