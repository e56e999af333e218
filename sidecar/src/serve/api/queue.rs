//! The routes that ask ZooKeeper about a lock, whoever holds it.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use zklock_lock::queue::MAX_LENGTH;
use zklock_lock::zk::query::{Answer, DATA_BUDGET, Question};
use zklock_lock::{LockPath, Problem, Reason, Token, zk};

use super::contender::Contender;
use super::input::{self, App, Body, Query, Segment};
use super::reads::{self, LONGEST_READ, SharedAnswer, Topic, within};
use super::refusal::Refusal;
use crate::serve::budget::{Priority, block_cost};
use crate::serve::sidecar::Sidecar;

const PATIENCE: Duration = Duration::from_secs(10);
/// A refusal is worth more soon than complete.
const REFUSAL_PATIENCE: Duration = Duration::from_secs(2);
/// What a refusal shows at least, however many callers are refused together.
const LEAST_HOLDERS_SHOWN: usize = 100;
const LEAST_DATA_SHOWN: usize = 64 << 10;

fn topic(sidecar: &Sidecar, name: &str, key: Option<String>, question: Question) -> Result<Topic, Refusal> {
    let lock = sidecar.lock(name)?;
    input::check_length("key", key.as_deref())?;
    Ok(Topic { lock, key, question })
}

/// The holders to name in a refusal, or none unless ZooKeeper tells soon and the budget has room for them.
///
/// Callers that are refused together divide one answer's worth between them, each from the front.
pub async fn holders_in_the_way(sidecar: &Sidecar, lock: LockPath, key: Option<String>) -> Vec<Arc<zk::Contender>> {
    let topic = Topic { lock, key, question: Question::Holders };
    // It stays whole, so that what was read is still charged when `can_show` looks for room to write it.
    let Ok(shared) = within(REFUSAL_PATIENCE, reads::ask(sidecar, topic)).await else { return Vec::new() };
    let SharedAnswer { answer, callers, .. } = &shared;
    let mut data_left = (DATA_BUDGET / callers).max(LEAST_DATA_SHOWN);
    let shown = answer.snapshot.holders.iter().take((MAX_LENGTH / callers).max(LEAST_HOLDERS_SHOWN));
    let shown: Vec<_> = shown.map(|holder| holder.clone().within_budget(&mut data_left)).collect();
    if can_show(sidecar, &shown).is_ok() { shown } else { Vec::new() }
}

/// Refuses an answer that the budget has no room for, before it takes time and memory to write.
fn can_show<'a>(sidecar: &Sidecar, shown: impl IntoIterator<Item = &'a Arc<zk::Contender>>) -> Result<(), Problem> {
    let size = shown.into_iter().map(|contender| contender.memory()).sum();
    sidecar.budget.check(block_cost(size), Priority::Ordinary)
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
    let topic = topic(&sidecar, &name, key, Question::Queue)?;
    let shared = within(LONGEST_READ, reads::ask(&sidecar, topic)).await?;
    let zk::Snapshot { holders, waiters, strays, .. } = &shared.answer.snapshot;
    can_show(&sidecar, holders.iter().chain(waiters))?;
    let list = |contenders: &[Arc<zk::Contender>]| contenders.iter().cloned().map(Contender::from).collect();
    Ok(Json(Queue { holders: list(holders), waiters: list(waiters), strays: strays.clone() }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Grant {
    /// In decimal.
    #[schema(value_type = String)]
    token: Token,
    key: Option<String>,
}

impl Grant {
    /// Reads through the quorum who holds the grant's lock, and gives that to `act`, which picks out the grant.
    async fn act_on(
        self,
        sidecar: &Sidecar,
        name: &str,
        act: impl AsyncFnOnce(Arc<Answer>, Token) -> Result<Arc<zk::Contender>, Problem>,
    ) -> Result<Json<Contender>, Refusal> {
        let topic = topic(sidecar, name, self.key, Question::ConfirmedHolders)?;
        let work = async {
            let shared = reads::ask(sidecar, topic).await?;
            act(shared.answer.clone(), self.token).await
        };
        Ok(Json(within(PATIENCE, work).await?.into()))
    }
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
    match grant.act_on(&sidecar, &name, async |holders, token| holders.holder(token)).await {
        Err(refusal) if refusal.reason() == Reason::LockNotFound => Err(refusal.with_status(StatusCode::CONFLICT)),
        Err(refusal) if refusal.reason() == Reason::Settling => {
            Err(refusal.with_status(StatusCode::SERVICE_UNAVAILABLE))
        }
        outcome => outcome,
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
    grant.act_on(&sidecar, &name, async |holders, token| reads::revoke(&sidecar.locks, &holders, token).await).await
}
