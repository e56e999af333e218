//! Choosing the next server to try.
//!
//! The address of a deleted pod is silent rather than closed, and waiting it out would cost most of a lease. So every
//! server is knocked on with a bare TCP connection, side by side. Handshakes still go one at a time: a second one would
//! move the session away from the first.

use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use super::Ensemble;
use crate::{Problem, Reason, Time};

/// The head start that each server has on the next.
const STAGGER: Duration = Duration::from_millis(100);

pub struct Dialer<'a> {
    ensemble: &'a Ensemble,
    timeout: Duration,
    began: Time,
    knocks: FuturesUnordered<BoxFuture<'a, (usize, bool)>>,
    /// By server, since all last failed.
    failures: Vec<Option<Problem>>,
}

impl<'a> Dialer<'a> {
    /// Prefers the servers in turn, from `first` on.
    pub fn new(ensemble: &'a Ensemble, timeout: Duration, first: usize) -> Dialer<'a> {
        let (size, knocks) = (ensemble.size(), FuturesUnordered::new());
        let mut dialer = Dialer { ensemble, timeout, began: Time::now(), knocks, failures: vec![None; size] };
        (0..size).for_each(|n| dialer.knock((first + n) % size, STAGGER * n as u32));
        dialer
    }

    pub fn knock(&mut self, server: usize, after: Duration) {
        let (ensemble, timeout) = (self.ensemble, self.timeout);
        let knock = async move {
            tokio::time::sleep(after).await;
            (server, ensemble.size() == 1 || ensemble.accepts(server, timeout).await)
        };
        self.knocks.push(knock.boxed());
    }

    /// A server to try, which must then be given to `failed` or `knock` unless it works. Or, each time that all have
    /// failed, the most telling reason: one that is down must not hide another that refuses our credentials.
    pub async fn next(&mut self) -> Result<usize, Problem> {
        while self.failures.iter().any(Option::is_none) {
            match self.knocks.next().await.expect("every server that failed is knocked on again") {
                (server, true) => return Ok(server),
                (server, false) => self.failed(server, self.ensemble.unreachable()),
            }
        }
        let problems = self.failures.iter_mut().filter_map(Option::take);
        Err(problems.max_by_key(|problem| problem.reason != Reason::ZooKeeperUnreachable).expect("there is a server"))
    }

    pub fn failed(&mut self, server: usize, problem: Problem) {
        self.failures[server] = Some(problem);
        // Quick while a lease could still be saved, then gentle on a recovering ensemble.
        self.knock(server, ((Time::now() - self.began) / 16).clamp(Duration::from_millis(50), Duration::from_secs(1)));
    }
}
