//! The lock that the sidecar contends for all its life.

use std::sync::{Arc, Mutex};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use zklock_lock::engine::{ClaimSpec, State};
use zklock_lock::zk::{Claim, Locks};
use zklock_lock::{Access, LockPath, Problem, Reason, Token};

use super::health::Health;

/// How the lock depends on a wrapped command.
#[derive(Clone, Copy)]
pub struct Contention {
    /// Contend only while a `zklock run` is attached.
    pub attached_only: bool,
    /// The command's prober will say when it is ready for traffic.
    pub awaits_ready: bool,
}

pub struct Declared {
    pub lock: LockPath,
    pub claim: Claim,
    contention: Contention,
    turn: Arc<Semaphore>,
    /// The last grant whose command was ready.
    ready: Mutex<Option<Token>>,
}

fn not_attached() -> Problem {
    Reason::NotAttached.because("this sidecar contends only while its `zklock run` is running")
}

impl Declared {
    pub fn start(
        locks: &Locks,
        lock: LockPath,
        access: Access,
        contention: Contention,
        health: Option<Health>,
    ) -> Arc<Declared> {
        let attached_only = contention.attached_only;
        let paused = if attached_only { Some(not_attached()) } else { health.as_ref().map(Health::not_yet) };
        let claim = locks.claim(ClaimSpec { lock: lock.clone(), key: None, access, data: None, rejoin: true }, paused);
        let declared =
            Arc::new(Declared { lock, claim, contention, turn: Arc::new(Semaphore::new(1)), ready: Mutex::new(None) });
        tokio::spawn(declared.clone().log_changes());
        if let Some(health) = health {
            if attached_only {
                tokio::spawn(declared.clone().check_while_running(health));
            } else {
                tokio::spawn(declared.clone().contend_while_well(health));
            }
        }
        declared
    }

    /// Waits until no other `zklock run` is attached.
    pub async fn attach(self: Arc<Self>) -> Attachment {
        let turn = self.turn.clone().acquire_owned().await.expect("never closed");
        if self.contention.attached_only {
            self.claim.pause(None);
        }
        Attachment { declared: self, _turn: turn }
    }

    /// The token of the grant, while it is held or being released.
    pub fn token(&self) -> Option<Token> {
        self.claim.view()?.token
    }

    pub fn set_ready(&self, token: Token) {
        *self.ready.lock().expect("a panic aborts") = Some(token);
    }

    /// Whether the grant's command has yet to become ready for traffic.
    pub fn is_starting(&self) -> bool {
        self.contention.awaits_ready && *self.ready.lock().expect("a panic aborts") != self.token()
    }

    async fn contend_while_well(self: Arc<Self>, mut health: Health) {
        loop {
            health.until_well(|problem| self.claim.pause(Some(problem))).await;
            self.claim.pause(None);
            self.claim.pause(Some(health.until_unwell().await));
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
    _turn: OwnedSemaphorePermit,
}

impl Drop for Attachment {
    fn drop(&mut self) {
        if self.declared.contention.attached_only {
            self.declared.claim.pause(Some(not_attached()));
        }
    }
}
