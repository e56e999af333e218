//! Which of the servers' addresses is worth a handshake next.
//!
//! The address of a deleted pod is silent rather than closed, and waiting it out would cost most of a lease. So every
//! address is checked with a bare TCP connection, side by side, and again after each failure.

use std::collections::HashMap;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use super::backoff::{self, LONGEST_PAUSE};
use super::resolver::Endpoint;
use super::tcp_check::{self, Accepted, TcpCheck, Timing};
use crate::{Problem, Reason, Time};

/// The head start that each address has on the next.
const STAGGER: Duration = Duration::from_millis(100);
const LEAST_PAUSE: Duration = Duration::from_millis(50);

/// What a check has found out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reachability {
    Unreachable,
    /// Its host takes connections, and no more is known.
    MayBeFrozen,
    /// It is this far behind with its work.
    Running {
        backlog: Duration,
    },
}

pub struct Candidates {
    check: TcpCheck,
    /// How long a check may take to connect.
    patience: Duration,
    /// How long the client may let others go first.
    longest_wait: Duration,
    began: Time,
    connecting: FuturesUnordered<BoxFuture<'static, (Endpoint, Option<Accepted>)>>,
    /// The checks that have connected, and wait for the server's answer.
    waiting: FuturesUnordered<BoxFuture<'static, (Endpoint, Timing)>>,
    any_has_answered: bool,
    /// Every candidate, and why it has failed since `take_failure` last gave a reason.
    failures: HashMap<Endpoint, Option<Problem>>,
}

impl Candidates {
    pub fn new(check: TcpCheck, patience: Duration, longest_wait: Duration) -> Candidates {
        Candidates {
            check,
            patience,
            longest_wait,
            began: Time::now(),
            connecting: FuturesUnordered::new(),
            waiting: FuturesUnordered::new(),
            any_has_answered: false,
            failures: HashMap::new(),
        }
    }

    /// Starts to check those that are new, in this order.
    pub fn add(&mut self, endpoints: Vec<Endpoint>) {
        let mut delay = Duration::ZERO;
        for endpoint in endpoints {
            if !self.failures.contains_key(&endpoint) {
                self.failures.insert(endpoint.clone(), None);
                self.start_check(endpoint, delay);
                delay += STAGGER;
            }
        }
    }

    /// The next check to end, or None when one has begun to wait for its answer.
    ///
    /// Unless its endpoint works, give that to `failed`, to `unreachable` or to `remove`.
    pub async fn next_check(&mut self) -> Option<(Endpoint, Reachability)> {
        let (endpoint, accepted) = tokio::select! {
            biased;
            Some((endpoint, timing)) = self.waiting.next() => return Some((endpoint, self.judge(timing))),
            Some(connected) = self.connecting.next() => connected,
            else => std::future::pending().await,
        };
        match (self.check, accepted) {
            (TcpCheck::Skip, _) | (TcpCheck::Connect, Some(_)) => Some((endpoint, Reachability::MayBeFrozen)),
            (_, None) => Some((endpoint, Reachability::Unreachable)),
            (TcpCheck::TimeAnswer, Some(accepted)) => {
                // Some proxies never pass the answer on, so it is not waited for long.
                let timing = accepted.time_answer(self.patience / 4);
                self.waiting.push(async move { (endpoint, timing.await) }.boxed());
                None
            }
        }
    }

    pub fn awaits_an_answer(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// A silent server is taken for frozen only if another has answered. Otherwise they are most likely all busy.
    fn judge(&mut self, timing: Timing) -> Reachability {
        self.any_has_answered |= timing.answered;
        if self.any_has_answered && !timing.answered {
            Reachability::MayBeFrozen
        } else {
            Reachability::Running { backlog: timing.backlog }
        }
    }

    pub fn failed(&mut self, endpoint: Endpoint, problem: Problem) {
        // Quick while a lease could still be saved, then gentle on a recovering ensemble.
        let mut delay = ((Time::now() - self.began) / 16).clamp(LEAST_PAUSE, LONGEST_PAUSE);
        if self.check == TcpCheck::TimeAnswer {
            delay = delay.max(backoff::between_tries(self.patience, self.longest_wait));
        }
        self.failed_for(endpoint, problem, delay);
    }

    /// The same for an address that took no connection. There is no hurry with it while another has taken one.
    pub fn unreachable(&mut self, endpoint: Endpoint, problem: Problem) {
        if self.awaits_an_answer() {
            self.failed_for(endpoint, problem, LONGEST_PAUSE);
        } else {
            self.failed(endpoint, problem);
        }
    }

    /// Leaves the other addresses to themselves for `delay`.
    pub fn failed_for(&mut self, endpoint: Endpoint, problem: Problem, delay: Duration) {
        self.failures.insert(endpoint.clone(), Some(problem));
        self.start_check(endpoint, delay);
    }

    pub fn remove(&mut self, endpoint: &Endpoint) {
        self.failures.remove(endpoint);
    }

    pub fn have_all_failed(&self) -> bool {
        self.failures.values().all(Option::is_some)
    }

    /// Forgets the failures, and returns the most telling: a server that is down must not hide one that refuses us.
    pub fn take_failure(&mut self) -> Option<Problem> {
        let problems = self.failures.values_mut().filter_map(Option::take);
        problems.max_by_key(|problem| problem.reason != Reason::ZooKeeperUnreachable)
    }

    fn start_check(&mut self, endpoint: Endpoint, delay: Duration) {
        let (check, patience) = (self.check, self.patience);
        let checking = async move {
            tokio::time::sleep(delay).await;
            let accepted = match check {
                TcpCheck::Skip => None,
                _ => tcp_check::connect(endpoint.address, patience).await,
            };
            (endpoint, accepted)
        };
        self.connecting.push(checking.boxed());
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    /// Until its connections are accepted, it is as silent as a frozen server.
    async fn server() -> (TcpListener, Endpoint) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = Endpoint { host: "zk".into(), address: listener.local_addr().unwrap() };
        (listener, endpoint)
    }

    async fn next_reachability(candidates: &mut Candidates) -> Reachability {
        loop {
            if let Some((_, outcome)) = candidates.next_check().await {
                return outcome;
            }
        }
    }

    #[tokio::test]
    async fn a_silent_server_counts_as_busy_until_another_has_answered() {
        let ((_listener, silent), (listener, running)) = (server().await, server().await);
        let mut candidates = Candidates::new(TcpCheck::TimeAnswer, Duration::from_secs(4), Duration::ZERO);
        candidates.add(vec![silent.clone()]);
        let outcome = next_reachability(&mut candidates).await;
        assert!(
            matches!(outcome, Reachability::Running { backlog } if backlog >= Duration::from_secs(1)),
            "{outcome:?}"
        );

        candidates.add(vec![running]);
        let (outcome, ()) = tokio::join!(next_reachability(&mut candidates), async { drop(listener.accept().await) });
        assert!(matches!(outcome, Reachability::Running { .. }), "{outcome:?}");

        candidates.failed(silent, Reason::ZooKeeperUnreachable.because("silent"));
        assert_eq!(next_reachability(&mut candidates).await, Reachability::MayBeFrozen);
    }
}
