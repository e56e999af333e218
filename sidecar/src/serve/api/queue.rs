//! The routes that ask ZooKeeper about a lock, whoever holds it.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio::sync::Semaphore;
use utoipa::{IntoParams, ToSchema};
use zklock_lock::zk::{self, Client, inquiry};
use zklock_lock::{Access, Problem, Reason, Token};

use super::input::{self, Body, Query, Segment};
use super::{App, Refusal};
use crate::serve::Sidecar;

const PATIENCE: Duration = Duration::from_secs(10);
/// A long queue takes a read for each contender.
const QUEUE_PATIENCE: Duration = Duration::from_secs(30);

/// Inquiries share a session with the leases, so only a few run at once.
static INQUIRIES: Semaphore = Semaphore::const_new(8);

pub async fn inquire<T>(
    sidecar: &Sidecar,
    patience: Duration,
    ask: impl AsyncFnOnce(&Client) -> Result<T, Problem>,
) -> Result<T, Problem> {
    let answer = async {
        let _turn = INQUIRIES.acquire().await;
        ask(&sidecar.locks.client().await?).await
    };
    let late = |_| Reason::ZooKeeperUnreachable.because("ZooKeeper did not answer in time: try again");
    tokio::time::timeout(patience, answer).await.map_err(late)?
}

#[derive(Serialize, ToSchema)]
pub struct Contender {
    pub name: String,
    /// In decimal. A waiter's is the token that its grant will have.
    #[schema(value_type = String)]
    token: Token,
    /// `read` or `write`.
    #[schema(value_type = String)]
    access: Access,
    /// Whether a program outside zklock made the node.
    foreign: bool,
    /// What the caller attached to its hold. One answer carries at most 4 MiB of it, from the front.
    #[schema(value_type = Value, required)]
    data: Option<Box<RawValue>>,
}

impl From<Arc<zk::Contender>> for Contender {
    fn from(contender: Arc<zk::Contender>) -> Contender {
        let zk::Contender { name, token, access, foreign, data, .. } = Arc::unwrap_or_clone(contender);
        Contender { name, token, access, foreign, data }
    }
}

#[derive(Serialize, ToSchema)]
pub struct Queue {
    holders: Vec<Contender>,
    waiters: Vec<Contender>,
    /// Children of the queue's znode that are not contenders. zklock ignores them.
    strays: Vec<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Which {
    key: Option<String>,
}

/// The holders and the waiters, in order
#[utoipa::path(get, path = "/v1/locks/{name}/queue", params(("name" = String, Path), Which), responses(
    (status = 200, description = "As read from ZooKeeper now", body = Queue),
    (status = "default", description = "Refused", body = Refusal, content_type = "application/problem+json"),
))]
pub async fn queue(
    State(sidecar): App,
    Segment(name): Segment,
    Query(Which { key }): Query<Which>,
) -> Result<Json<Queue>, Refusal> {
    let (lock, key) = (sidecar.lock(&name)?, key.as_deref());
    input::check_length("key", key)?;
    let survey = inquire(&sidecar, QUEUE_PATIENCE, async |client| inquiry::queue(client, &lock, key).await).await?;
    let list = |contenders: Vec<_>| contenders.into_iter().map(Contender::from).collect();
    Ok(Json(Queue { holders: list(survey.holders), waiters: list(survey.waiters), strays: survey.strays }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Grant {
    /// In decimal.
    #[schema(value_type = String)]
    token: Token,
    key: Option<String>,
}

/// Whether a grant still stands
///
/// The answer goes through ZooKeeper's quorum, so it is never older than the request.
#[utoipa::path(post, path = "/v1/locks/{name}/verify", params(("name" = String, Path)), request_body = Grant, responses(
    (status = 200, description = "It does", body = Contender),
    (status = 409, description = "It does not", body = Refusal, content_type = "application/problem+json"),
    (status = "default", description = "No answer", body = Refusal, content_type = "application/problem+json"),
))]
pub async fn verify(
    State(sidecar): App,
    Segment(name): Segment,
    Body(grant): Body<Grant>,
) -> Result<Json<Contender>, Refusal> {
    let (lock, key) = (sidecar.lock(&name)?, grant.key.as_deref());
    input::check_length("key", key)?;
    match inquire(&sidecar, PATIENCE, async |client| inquiry::verify(client, &lock, key, grant.token).await).await {
        Err(problem) if problem.reason == Reason::LockNotFound => {
            Err(Refusal::from(problem).with_status(StatusCode::CONFLICT))
        }
        answer => Ok(Json(answer?.into())),
    }
}

/// Ask a grant's holder to drain and release
#[utoipa::path(post, path = "/v1/locks/{name}/revoke", params(("name" = String, Path)), request_body = Grant, responses(
    (status = 200, description = "It has been asked", body = Contender),
    (status = 409, description = "No such grant, or it cannot be asked", body = Refusal, content_type = "application/problem+json"),
    (status = "default", description = "Refused", body = Refusal, content_type = "application/problem+json"),
))]
pub async fn revoke(
    State(sidecar): App,
    Segment(name): Segment,
    Body(grant): Body<Grant>,
) -> Result<Json<Contender>, Refusal> {
    let (lock, key) = (sidecar.lock(&name)?, grant.key.as_deref());
    input::check_length("key", key)?;
    Ok(Json(
        inquire(&sidecar, PATIENCE, async |client| inquiry::revoke(client, &lock, key, grant.token).await)
            .await?
            .into(),
    ))
}
