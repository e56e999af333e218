//! Finding a server that will have us.
//!
//! ```text
//!  names ── Resolver ──► addresses ── Candidates ──► one that accepts TCP ── Connection::open ──► connected
//!              ▲                          ▲                                        │
//!              └─ while none works        └──────────────── failed ────────────────┘
//! ```
//!
//! Look-ups and TCP checks run side by side. Handshakes go one at a time: a second would move the session from the
//! first.

use std::collections::HashMap;
use std::convert::Infallible;
use std::ops::ControlFlow;
use std::pin::pin;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use zookeeper_client::{Client, SessionInfo};

use super::backoff;
use super::candidates::{Candidates, Reachability};
use super::connection::{Connection, is_server_too_old, patience};
use super::ensemble::Ensemble;
use super::handshake_limit::HandshakeLimits;
use super::resolver::{Endpoint, MAX_AGE, Resolver};
use super::tcp_check::TcpCheck;
use crate::{Problem, Reason, Time};

/// How long the known addresses get before their names are looked up again.
const LOOKUP_DELAY: Duration = Duration::from_millis(500);
/// How long a new session waits to hear that old addresses are still the servers'.
const RECHECK_PATIENCE: Duration = Duration::from_secs(1);
/// How long a name may take to resolve before its server counts as failed.
const LOOKUP_PATIENCE: Duration = Duration::from_secs(30);

impl Ensemble {
    /// Opens a session, giving up once each server has failed. `Client::session_timeout` then says what the server granted.
    ///
    /// The client's own reconnection loses watches under SASL and beyond 128 KiB of watched paths, holds requests back
    /// while it lasts, and knows only one address. Drop the client at its first change of state, and connect again.
    pub async fn connect(&self, timeout: Duration) -> Result<Client, Problem> {
        let connection = Dialer::new(self.clone(), timeout).connect(None, Duration::ZERO, ControlFlow::Break).await?;
        tokio::spawn(connection.task);
        Ok(connection.client)
    }
}

pub struct Dialer {
    ensemble: Ensemble,
    session_timeout: Duration,
    last: Option<LastConnection>,
    /// When each of these last left a handshake unanswered. A check may not find such a server out.
    hung: HashMap<Endpoint, Time>,
}

struct LastConnection {
    endpoint: Endpoint,
    handshake_took: Duration,
    used_tls: bool,
}

impl Dialer {
    pub fn new(ensemble: Ensemble, session_timeout: Duration) -> Dialer {
        Dialer { ensemble, session_timeout, last: None, hung: HashMap::new() }
    }

    /// Resumes a session, or opens a new one. `SessionExpired` means that the one to `resume` is over.
    ///
    /// At a busy server it lets other clients go first, for up to `longest_wait`. Each time that every address has
    /// failed, `all_failed` is told why, and says whether to go on.
    pub async fn connect(
        &mut self,
        resume: Option<&SessionInfo>,
        longest_wait: Duration,
        all_failed: impl FnMut(Problem) -> ControlFlow<Problem>,
    ) -> Result<Connection, Problem> {
        let resolver = self.ensemble.resolver().clone();
        resolver.refresh(MAX_AGE);
        if resume.is_none() {
            // An old address may be another ensemble's by now. That would refuse our session, but grant a new one.
            let _ = timeout(RECHECK_PATIENCE, resolver.old_addresses_checked()).await;
        }
        Box::pin(self.try_addresses(&resolver, resume, longest_wait, all_failed)).await
    }

    async fn try_addresses(
        &mut self,
        resolver: &Resolver,
        resume: Option<&SessionInfo>,
        longest_wait: Duration,
        mut all_failed: impl FnMut(Problem) -> ControlFlow<Problem>,
    ) -> Result<Connection, Problem> {
        let (began, patience) = (Time::now(), patience(self.session_timeout));
        let mut answers = resolver.answers();
        let mut lookups = pin!(keep_looking_up(resolver));
        let mut candidates = Candidates::new(self.check(), patience, longest_wait);
        let usual = self.last.as_ref().map_or(Duration::ZERO, |last| last.handshake_took);
        let mut limits = HandshakeLimits::new(patience, usual);
        loop {
            let awaits_a_name = resolver.awaits_first_answer() && Time::now() - began < LOOKUP_PATIENCE;
            candidates.add(self.by_preference(resolver.endpoints()));
            if candidates.have_all_failed() && !awaits_a_name {
                resolver.refresh(lookup_interval(began));
                let problem = candidates.take_failure().unwrap_or_else(|| self.ensemble.unreachable());
                if let ControlFlow::Break(problem) = all_failed(self.allow_for_upgrade(problem)) {
                    return Err(problem);
                }
            }
            // A crowd that kept looking names up while it waited for busy servers would swamp DNS as well.
            let awaits_an_answer = candidates.awaits_an_answer();
            let (endpoint, checked) = tokio::select! {
                ended = candidates.next_check() => match ended {
                    Some(ended) => ended,
                    None => continue,
                },
                _ = answers.changed() => continue,
                () = sleep(LOOKUP_PATIENCE - (Time::now() - began).min(LOOKUP_PATIENCE)), if awaits_a_name => continue,
                never = &mut lookups, if !awaits_an_answer => match never {},
            };
            if !resolver.endpoints().contains(&endpoint) {
                candidates.remove(&endpoint);
                continue;
            }
            let limit = match checked {
                Reachability::Unreachable => {
                    candidates.unreachable(endpoint, self.ensemble.unreachable());
                    continue;
                }
                Reachability::MayBeFrozen if resume.is_some() && resolver.endpoints().len() > 1 => {
                    limits.get(&endpoint)
                }
                // A new session has no lease to save, and a handshake that is given up would leave one behind.
                Reachability::MayBeFrozen => None,
                Reachability::Running { backlog } => {
                    sleep(backoff::before_handshake(backlog, began + longest_wait - Time::now())).await;
                    // Giving up on a server that is only busy would waste its work.
                    None
                }
            };
            let (asked_at, limit) = (Time::now(), limit.unwrap_or(Duration::MAX));
            let outcome = tokio::select! {
                biased;
                outcome = timeout(limit, self.handshake(&endpoint, resume)) => outcome,
                never = &mut lookups, if checked == Reachability::MayBeFrozen => match never {},
            };
            match outcome {
                Ok(Err(problem)) if problem.reason != Reason::SessionExpired => {
                    // Half, since a server gives up on a TLS handshake by itself after 10 s.
                    let was_slow = Time::now() - asked_at >= patience / 2;
                    if was_slow && resume.is_none() {
                        candidates.failed_for(endpoint, problem, backoff::after_slow_handshake(Time::now() - began));
                    } else {
                        candidates.failed(endpoint, problem);
                    }
                }
                Ok(outcome) => return outcome,
                Err(_) => {
                    limits.raise(&endpoint);
                    self.hung.insert(endpoint.clone(), Time::now());
                    candidates.failed_for(endpoint, self.ensemble.unreachable(), limit);
                }
            }
        }
    }

    /// Only TLS handshakes cost enough to swamp a server, and only reconnections come in crowds.
    fn check(&self) -> TcpCheck {
        if self.last.as_ref().is_some_and(|last| last.used_tls) {
            TcpCheck::TimeAnswer
        } else if self.ensemble.is_one_address() {
            TcpCheck::Skip
        } else {
            TcpCheck::Connect
        }
    }

    async fn handshake(&mut self, endpoint: &Endpoint, resume: Option<&SessionInfo>) -> Result<Connection, Problem> {
        let began = Time::now();
        let outcome = Connection::open(&self.ensemble, endpoint, self.session_timeout, resume).await;
        self.hung.remove(endpoint);
        if let Ok(connection) = &outcome {
            self.last = Some(LastConnection {
                endpoint: endpoint.clone(),
                handshake_took: Time::now() - began,
                used_tls: connection.credentials.ca.is_some(),
            });
        } else if Time::now() - began >= patience(self.session_timeout) {
            self.hung.insert(endpoint.clone(), Time::now());
        }
        outcome
    }

    /// In turn from the one after the last, but with those that hung at the back.
    fn by_preference(&mut self, mut endpoints: Vec<Endpoint>) -> Vec<Endpoint> {
        self.hung.retain(|endpoint, _| endpoints.contains(endpoint));
        self.ensemble.shuffle(&mut endpoints);
        if let Some(last) = &self.last
            && let Some(place) = endpoints.iter().position(|endpoint| *endpoint == last.endpoint)
        {
            endpoints.rotate_left(place + 1);
        }
        endpoints.sort_by_key(|endpoint| self.hung.get(endpoint).copied());
        endpoints
    }

    /// An ensemble that has served us has newer servers too, which may only be restarting. That is worth waiting for.
    fn allow_for_upgrade(&self, problem: Problem) -> Problem {
        if self.last.is_some() && is_server_too_old(&problem) {
            return Reason::ZooKeeperUnreachable.because(format!("no newer server answers, and {}", problem.message));
        }
        problem
    }
}

/// Finds addresses that have changed, for as long as it is polled.
async fn keep_looking_up(resolver: &Resolver) -> Infallible {
    let began = Time::now();
    loop {
        sleep(LOOKUP_DELAY).await;
        resolver.refresh(lookup_interval(began));
    }
}

/// Short while a lease could still be saved, then gentle on the resolver.
fn lookup_interval(began: Time) -> Duration {
    ((Time::now() - began) / 8).clamp(Duration::from_secs(1), Duration::from_secs(5))
}
