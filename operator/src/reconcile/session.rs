//! The operator's one ZooKeeper session.
//!
//! It owns no znode, so it is never worth resuming: at any disconnection, or a new root, all is read again on a new one.
//!
//! ```text
//!                     a session is opened, and the root is in place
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
use zklock_lock::{Epoch, Problem, Reason};
use zookeeper_client::{OneshotWatcher, SessionState};

use super::context::Context;
use crate::cluster::api::Retry;
use crate::metrics::ActiveGauge;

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
pub async fn maintain(context: &Context, status: watch::Sender<SessionStatus>) {
    let mut since = Instant::now();
    let mut retry = Retry::default();
    loop {
        let (session, root) = match open(context).await {
            Ok(opened) => opened,
            Err(problem) => {
                let pause = retry.failed("use ZooKeeper", &problem);
                status.send_if_modified(|status| {
                    let known = matches!(status, SessionStatus::Disconnected { problem: Some(old), .. } if old.reason == problem.reason);
                    *status = SessionStatus::Disconnected { since, problem: Some(problem) };
                    !known
                });
                sleep(pause).await;
                continue;
            }
        };
        tracing::info!("connected to ZooKeeper");
        retry.succeeded();
        let _connected = ActiveGauge::new(&context.metrics.connected);
        let mut state = session.store.client().state_watcher();
        status.send_replace(SessionStatus::Connected(Arc::new(session)));
        if state.state() == SessionState::SyncConnected {
            tokio::select! {
                state = state.changed() => tracing::warn!(?state, "lost the connection to ZooKeeper"),
                _ = root.changed() => tracing::warn!("{ROOT} has changed; reading everything again"),
            }
        }
        since = Instant::now();
        status.send_replace(SessionStatus::Disconnected { since, problem: None });
    }
}

async fn open(context: &Context) -> Result<(Session, OneshotWatcher), Problem> {
    let client = context.ensemble.connect(DEFAULT_TIMEOUT).await?;
    let timeouts = Mutex::new(TimeoutLimits::new(DEFAULT_TIMEOUT, client.session_timeout()));
    let store = Store::new(client);
    let prepare = async {
        // A new session may be on a server that lags, and must not show an older state than the last one did.
        store.client().sync(ROOT).await.map_err(request_failed)?;
        store.ensure_root(&context.identities.root.acl_policy("")).await?;
        let (stat, watcher) = store.client().check_and_watch_stat(ROOT).await.map_err(request_failed)?;
        let stat = stat.ok_or_else(|| request_failed(zookeeper_client::Error::NoNode))?;
        Ok((Epoch { ctime_ms: stat.ctime, czxid: stat.czxid }, watcher))
    };
    let (epoch, watcher) = tokio::time::timeout(DEFAULT_TIMEOUT, prepare)
        .await
        .unwrap_or_else(|_| Err(request_failed(zookeeper_client::Error::Timeout)))?;
    Ok((Session { store, epoch, sync_slots: Semaphore::new(32), timeouts }, watcher))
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
