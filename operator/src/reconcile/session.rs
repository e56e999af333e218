//! The operator's one ZooKeeper session.
//!
//! It has no ephemeral znode, so it is never worth resuming: at any disconnection, or a new root, all is read again on a
//! new one. Old data can return only across a disconnection, so `history` examines each session before it is used.
//!
//! ```text
//!                     a session is opened, and `history` accepts it
//!  ┌─► Disconnected ─────────────────────────────────────────────► Connected
//!  └──────┘     ▲                                                      │
//!  an attempt   └──────── the connection drops, or the root changes ───┘
//!  fails
//! ```

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, Semaphore, watch};
use tokio::time::{Instant, sleep};
use zklock_lock::definition::DEFAULT_TIMEOUT;
use zklock_lock::path::ROOT;
use zklock_lock::zk::{Ensemble, Store};
use zklock_lock::{Epoch, Problem, Reason, Token};
use zookeeper_client::{Client, OneshotWatcher, SessionState};

use super::context::Context;
use super::history::{Attested, History};
use crate::cluster::api::Retry;
use crate::identity::Root;
use crate::metrics::ActiveGauge;

/// Servers may come back with old data, which is open to sidecars until the operator has seen it.
const RECONNECT_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub enum SessionStatus {
    Connected(Arc<Session>),
    /// There is no `problem` until an attempt has failed.
    Disconnected {
        since: Instant,
        problem: Option<Problem>,
    },
}

impl SessionStatus {
    pub fn connecting() -> SessionStatus {
        SessionStatus::Disconnected { since: Instant::now(), problem: None }
    }
}

pub struct Session {
    pub store: Store,
    pub epoch: Epoch,
    /// The key that it was opened with.
    pub root: Root,
    /// No definition may be written before this is remembered.
    pub attested: Attested,
    /// Requests are answered in order. Syncing only so many definitions at once leaves room for a snapshot after a
    /// handover.
    pub sync_slots: Semaphore,
    timeouts: Mutex<TimeoutLimits>,
}

/// What is known of the range that the servers clamp session timeouts to.
struct TimeoutLimits {
    granted: RangeInclusive<Duration>,
    knows_minimum: bool,
    knows_maximum: bool,
}

impl TimeoutLimits {
    fn new(asked: Duration, got: Duration) -> TimeoutLimits {
        TimeoutLimits { granted: got..=got, knows_minimum: got > asked, knows_maximum: got < asked }
    }

    fn learn(&mut self, asked: Duration, got: Duration) {
        self.granted = got.min(*self.granted.start())..=got.max(*self.granted.end());
        self.knows_minimum |= got > asked;
        self.knows_maximum |= got < asked;
    }

    fn predict(&self, asked: Duration) -> Option<Duration> {
        let (least, most) = (*self.granted.start(), *self.granted.end());
        if (asked < least && !self.knows_minimum) || (asked > most && !self.knows_maximum) {
            return None;
        }
        Some(asked.clamp(least, most))
    }
}

impl Session {
    /// The timeout that a sidecar would get. Only a session that asks for it can tell.
    pub async fn granted_timeout(&self, ensemble: &Ensemble, asked: Duration) -> Result<Duration, Problem> {
        let mut timeouts = self.timeouts.lock().await;
        if let Some(granted) = timeouts.predict(asked) {
            return Ok(granted);
        }
        let granted = Box::pin(ensemble.connect(asked)).await?.session_timeout();
        timeouts.learn(asked, granted);
        Ok(granted)
    }
}

/// Keeps a session open for ever, and publishes each change in `status`.
pub async fn maintain(
    context: &Context,
    highest_token: watch::Receiver<Option<Token>>,
    status: watch::Sender<SessionStatus>,
) {
    let mut history = History::new(&context.identities, highest_token).await;
    let mut retry = Retry::default();
    loop {
        let (session, root) = match open(context, &history, &status).await {
            Ok(opened) => opened,
            Err(problem) => {
                let mut pause = retry.failed("use ZooKeeper", &problem);
                if problem.reason == Reason::ZooKeeperUnreachable {
                    pause = pause.min(RECONNECT_PAUSE);
                }
                report(&status, problem, |old, new| match new.reason {
                    // Its message says what stands in the way of a new root.
                    Reason::StaleData => old == new,
                    reason => old.reason == reason,
                });
                tokio::join!(sleep(pause), history.remember_progress());
                continue;
            }
        };
        tracing::info!("connected to ZooKeeper");
        retry.succeeded();
        let _connected = ActiveGauge::new(&context.metrics.connected);
        let session = Arc::new(session);
        status.send_replace(SessionStatus::Connected(session.clone()));
        tokio::select! {
            state = disconnection(session.store.client()) => tracing::warn!(?state, "lost the connection to ZooKeeper"),
            _ = root.changed() => tracing::warn!("{ROOT} has changed; reading everything again"),
            () = history.follow(&session.store, &session.attested) => tracing::warn!("lost the witness; reading everything again"),
            () = context.identities.credential.replaces(&session.root) => {}
        }
        status.send_replace(SessionStatus::connecting());
    }
}

/// Gives the present outage this problem, unless it has one that `is_known` takes for the same.
fn report(status: &watch::Sender<SessionStatus>, new: Problem, is_known: impl Fn(&Problem, &Problem) -> bool) {
    status.send_if_modified(|status| match status {
        SessionStatus::Disconnected { problem, .. } if !problem.as_ref().is_some_and(|old| is_known(old, &new)) => {
            *problem = Some(new);
            true
        }
        _ => false,
    });
}

async fn open(
    context: &Context,
    history: &History<'_>,
    status: &watch::Sender<SessionStatus>,
) -> Result<(Session, OneshotWatcher), Problem> {
    context.identities.credential.check_ownership()?;
    let root = context.identities.credential.root();
    let client = context.ensemble.clone().with_digest(root.admin()).connect(DEFAULT_TIMEOUT).await?;
    let timeouts = Mutex::new(TimeoutLimits::new(DEFAULT_TIMEOUT, client.session_timeout()));
    let store = Store::new(client);
    let examine =
        history.examine(&store, &root, |problem| report(status, problem, |old, new| old.reason == new.reason));
    // A request that is left unanswered holds back the pings too, and so ends the connection.
    let (attested, watcher) = tokio::select! {
        biased;
        _ = disconnection(store.client()) => Err(request_failed(zookeeper_client::Error::ConnectionLoss)),
        examined = examine => examined,
    }?;
    Ok((Session { store, epoch: attested.epoch(), root, attested, sync_slots: Semaphore::new(32), timeouts }, watcher))
}

async fn disconnection(client: &Client) -> SessionState {
    let mut watcher = client.state_watcher();
    match watcher.state() {
        SessionState::SyncConnected => watcher.changed().await,
        state => state,
    }
}

/// Explains a failure of one of the operator's own requests.
pub fn request_failed(error: zookeeper_client::Error) -> Problem {
    use zookeeper_client::Error::{AuthFailed, NoAuth};
    match error {
        NoAuth => Reason::AccessDenied.because("ZooKeeper denies the operator access: check its credentials"),
        AuthFailed => Reason::AuthenticationFailed.because("ZooKeeper refused the operator's credentials: check them"),
        _ => {
            Reason::ZooKeeperUnreachable.because(format!("a request to ZooKeeper failed ({error}): check the servers"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_is_probed_only_where_no_earlier_answer_decides_it() {
        let seconds = Duration::from_secs;
        let mut timeouts = TimeoutLimits::new(seconds(10), seconds(10));
        assert_eq!([9, 10, 11].map(|asked| timeouts.predict(seconds(asked))), [None, Some(seconds(10)), None]);
        timeouts.learn(seconds(90), seconds(40));
        assert_eq!([11, 41].map(|asked| timeouts.predict(seconds(asked))), [Some(seconds(11)), Some(seconds(40))]);
        assert_eq!(timeouts.predict(seconds(1)), None);
        timeouts.learn(seconds(2), seconds(4));
        assert_eq!([1, 5].map(|asked| timeouts.predict(seconds(asked))), [Some(seconds(4)), Some(seconds(5))]);
    }
}
