//! The API server's time. Certificates are dated and judged by it, so a replica whose own clock is wrong does no harm.

use std::time::{Duration, Instant};

use anyhow::Context;
use axum::http::{Request, header};
use k8s_openapi::jiff::fmt::rfc2822::DateTimeParser;
use kube::Client;
use kube::client::Body;

use super::api::call;
use crate::pki::Seconds;

/// How long one reading is counted on from, and so how soon a corrected clock is noticed.
const KEPT: Duration = Duration::from_secs(30);

pub struct Clock {
    client: Client,
    reading: Option<(Seconds, Instant)>,
}

impl Clock {
    pub fn new(client: Client) -> Clock {
        Clock { client, reading: None }
    }

    pub async fn now(&mut self) -> anyhow::Result<Seconds> {
        let (time, read) = match self.reading {
            Some(reading) if reading.1.elapsed() < KEPT => reading,
            _ => *self.reading.insert((self.read().await.context("the API server's time")?, Instant::now())),
        };
        Ok(time + read.elapsed().as_secs())
    }

    async fn read(&self) -> anyhow::Result<Seconds> {
        let answer = call(self.client.send(Request::get("/version").body(Body::empty())?)).await?;
        let date = answer.headers().get(header::DATE).context("its answer has no Date header")?;
        Ok(DateTimeParser::new().parse_timestamp(date)?.as_second().try_into()?)
    }
}

#[cfg(test)]
mod tests {
    use axum::http::Response;

    use super::*;

    #[tokio::test]
    async fn the_time_is_the_api_servers_and_not_this_machines() {
        let in_2001 =
            async |_| Response::builder().header(header::DATE, "Sun, 09 Sep 2001 01:46:40 GMT").body(Body::empty());
        let mut clock = Clock::new(Client::new(tower::service_fn(in_2001), "default"));
        assert!((1_000_000_000..1_000_000_000 + KEPT.as_secs()).contains(&clock.now().await.unwrap()));
    }
}
