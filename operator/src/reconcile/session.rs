//! The operator's one ZooKeeper session.
//!
//! It owns no node, so it is never worth resuming: at any disconnection, or a new root, all is read again on a new one.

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

use super::Context;
use crate::api::Retry;
use crate::metrics::Raised;

#[derive(Clone)]
pub enum Link {
    Up(Arc<Session>),
    /// There is no `problem` until an attempt has failed.
    Down {
        since: Instant,
        problem: Option<Problem>,
    },
}

impl Link {
    pub fn connecting() -> Link {
        Link::Down { since: Instant::now(), problem: None }
    }
}

pub struct Session {
    pub store: Store,
    pub epoch: Epoch,
    /// Requests are answered in order, so bulk work takes turns and leaves room for the survey after a handover.
    pub turns: Semaphore,
    timeouts: Mutex<Timeouts>,
}

/// What is known of the range that the servers clamp session timeouts to.
struct Timeouts {
    granted: RangeInclusive<Duration>,
    is_least: bool,
    is_most: bool,
}

impl Timeouts {
    fn new(asked: Duration, got: Duration) -> Timeouts {
        Timeouts { granted: got..=got, is_least: got > asked, is_most: got < asked }
    }

    fn learn(&mut self, asked: Duration, got: Duration) {
        self.granted = got.min(*self.granted.start())..=got.max(*self.granted.end());
        self.is_least |= got > asked;
        self.is_most |= got < asked;
    }

    fn predict(&self, asked: Duration) -> Option<Duration> {
        let (least, most) = (*self.granted.start(), *self.granted.end());
        ((asked >= least || self.is_least) && (asked <= most || self.is_most)).then(|| asked.clamp(least, most))
    }
}

impl Session {
    /// The timeout that a sidecar would get. Only a session that asks for it can tell.
    pub async fn granted(&self, ensemble: &Ensemble, asked: Duration) -> Result<Duration, Problem> {
        let mut timeouts = self.timeouts.lock().await;
        if let Some(granted) = timeouts.predict(asked) {
            return Ok(granted);
        }
        let granted = Box::pin(ensemble.connect(asked)).await?.session_timeout();
        timeouts.learn(asked, granted);
        Ok(granted)
    }
}

pub async fn maintain(context: &Context, link: watch::Sender<Link>) {
    let (mut since, mut retry) = (Instant::now(), Retry::default());
    loop {
        let (session, root) = match open(context).await {
            Ok(opened) => opened,
            Err(problem) => {
                let pause = retry.failed("use ZooKeeper", &problem);
                link.send_if_modified(|link| {
                    let known = matches!(link, Link::Down { problem: Some(old), .. } if old.reason == problem.reason);
                    *link = Link::Down { since, problem: Some(problem) };
                    !known
                });
                sleep(pause).await;
                continue;
            }
        };
        tracing::info!("connected to ZooKeeper");
        retry.succeeded();
        let _connected = Raised::new(&context.metrics.connected);
        let mut state = session.store.client().state_watcher();
        link.send_replace(Link::Up(Arc::new(session)));
        if state.state() == SessionState::SyncConnected {
            tokio::select! {
                state = state.changed() => tracing::warn!(?state, "lost the connection to ZooKeeper"),
                _ = root.changed() => tracing::warn!("{ROOT} has changed; reading everything again"),
            }
        }
        since = Instant::now();
        link.send_replace(Link::Down { since, problem: None });
    }
}

async fn open(context: &Context) -> Result<(Session, OneshotWatcher), Problem> {
    let client = context.ensemble.connect(DEFAULT_TIMEOUT).await?;
    let timeouts = Mutex::new(Timeouts::new(DEFAULT_TIMEOUT, client.session_timeout()));
    let store = Store::new(client);
    let prepare = async {
        // A new session may be on a server that lags, and must not mirror an older state than the last one did.
        store.client().sync(ROOT).await.map_err(broken)?;
        store.ensure_root(&context.identities.root.guard("")).await?;
        let (stat, watcher) = store.client().check_and_watch_stat(ROOT).await.map_err(broken)?;
        let stat = stat.ok_or_else(|| broken(zookeeper_client::Error::NoNode))?;
        Ok((Epoch { ctime_ms: stat.ctime, czxid: stat.czxid }, watcher))
    };
    let (epoch, watcher) = tokio::time::timeout(DEFAULT_TIMEOUT, prepare)
        .await
        .unwrap_or_else(|_| Err(broken(zookeeper_client::Error::Timeout)))?;
    Ok((Session { store, epoch, turns: Semaphore::new(32), timeouts }, watcher))
}

/// Explains a failure of one of the operator's own requests.
pub fn broken(error: zookeeper_client::Error) -> Problem {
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
        let mut timeouts = Timeouts::new(seconds(10), seconds(10));
        assert_eq!([9, 10, 11].map(|asked| timeouts.predict(seconds(asked))), [None, Some(seconds(10)), None]);
        timeouts.learn(seconds(90), seconds(40));
        assert_eq!([11, 41].map(|asked| timeouts.predict(seconds(asked))), [Some(seconds(11)), Some(seconds(40))]);
        assert_eq!(timeouts.predict(seconds(1)), None);
        timeouts.learn(seconds(2), seconds(4));
        assert_eq!([1, 5].map(|asked| timeouts.predict(seconds(asked))), [Some(seconds(4)), Some(seconds(5))]);
    }
}
