//! Asking the application whether it is well.

use std::time::Duration;

use anyhow::{Context, ensure};
use http_body_util::Full;
use hyper::{Request, Uri, header};
use tokio::time::{Instant, sleep_until, timeout};
use zklock_contract::serve::HealthCheck;
use zklock_lock::{Problem, Reason};

use crate::connection::{Connection, Protocol, passes, within};

/// From the start of one check to the start of the next, unless the first takes longer.
const PERIOD: Duration = Duration::from_secs(1);

pub fn parse_url(text: &str) -> anyhow::Result<Uri> {
    let url = text.parse::<Uri>().ok().filter(|url| url.scheme_str() == Some("http") && url.host().is_some());
    url.context("write it like http://localhost:8080/healthz")
}

pub struct Health {
    url: Uri,
    start: Duration,
    timeout: Duration,
    failures: u32,
    next: Instant,
}

impl Health {
    /// `None` if no check is asked for.
    pub fn new(check: &HealthCheck) -> anyhow::Result<Option<Health>> {
        let HealthCheck { url: Some(ref url), start, timeout, failures } = *check else { return Ok(None) };
        Ok(Some(Health { url: parse_url(url)?, start, timeout, failures, next: Instant::now() }))
    }

    pub fn not_yet(&self) -> Problem {
        Reason::Unhealthy.because(format!("waiting for {} to answer well", self.url))
    }

    pub async fn until_well(&mut self, mut meanwhile: impl FnMut(Problem)) {
        while let Err(problem) = self.check().await {
            meanwhile(problem);
        }
    }

    /// Returns after several failures in a row.
    pub async fn until_unwell(&mut self) -> Problem {
        let mut failures = 0;
        loop {
            match self.check().await {
                Ok(()) => failures = 0,
                Err(problem) if failures + 1 == self.failures => return problem,
                Err(_) => failures += 1,
            }
        }
    }

    /// Follows one run of a wrapped command, and returns if that is not well in time, or stops being well.
    pub async fn until_run_fails(&mut self) -> Problem {
        let mut last = self.not_yet();
        match timeout(self.start, self.until_well(|problem| last = problem)).await {
            Ok(()) => self.until_unwell().await,
            Err(_) => last,
        }
    }

    async fn check(&mut self) -> Result<(), Problem> {
        sleep_until(self.next).await;
        self.next = Instant::now() + PERIOD;
        let outcome = within(self.timeout, get(&self.url)).await;
        outcome.map_err(|error| Reason::Unhealthy.because(format!("the health check of {} fails: {error}", self.url)))
    }
}

/// It follows no redirect, and reads no body.
async fn get(url: &Uri) -> anyhow::Result<()> {
    let (host, port) = (url.host().unwrap_or_default(), url.port_u16().unwrap_or(80));
    let path = format!("{}{}", url.path(), url.query().map(|query| format!("?{query}")).unwrap_or_default());
    let request = Request::get(path).header(header::HOST, format!("{host}:{port}")).header(header::CONNECTION, "close");
    let connection = Connection::plain(host.trim_matches(['[', ']']), port, Protocol::Http1).await?;
    let status = connection.send(request.body(Full::default())?).await?.status();
    ensure!(passes(status), "it answers {status}");
    Ok(())
}
