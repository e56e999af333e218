//! The routes of holds.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::stream;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio::sync::watch::Receiver;
use utoipa::ToSchema;
use zklock_lock::engine::State as LockState;
use zklock_lock::{Access, Reason, Token};

use super::contender::Contender;
use super::events;
use super::input::{self, App, Body, Segment, invalid};
use super::promise::Promise;
use super::queue::holders_in_the_way;
use super::refusal::{Obstacle, Refusal};
use crate::serve::holds::{Denied, Hold, HoldSpec, HoldStatus, LockSpec};
use crate::serve::sidecar::Sidecar;

const MAX_LOCKS: usize = 100;
const MAX_DATA: usize = 64 << 10;
const DEFAULT_TTL: Duration = Duration::from_secs(30);
const MAX_TTL: Duration = Duration::from_secs(24 * 3600);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct HoldRequest {
    /// 1 to 100, in any order. All are granted or none.
    locks: Vec<WantedLock>,
    /// Requests with the same owner reenter each other's locks. None is a new owner.
    owner: Option<String>,
    /// How long to wait, as a Go duration. `0s` tries once, and none waits without end.
    timeout: Option<String>,
    /// The hold ends this long after its last renewal. At most 24h; 30s by default, and none for a stream.
    ttl: Option<String>,
    /// At a planned stop, go on being promised the locks for up to this long. The state is then `releasing` while
    /// `held` stays true.
    grace: Option<String>,
    /// Any JSON up to 64 KiB, which other contenders are shown.
    #[schema(value_type = Value, required = false)]
    data: Option<Box<RawValue>>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct WantedLock {
    name: String,
    /// Any text up to 1 KiB. Each key is a lock of its own, apart from the keyless one.
    key: Option<String>,
    /// `read` or `write`, the default.
    #[schema(value_type = Option<String>)]
    access: Option<Access>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Renewal {
    /// A new ttl. None keeps the old one.
    ttl: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Hold)]
pub struct HoldBody {
    id: String,
    /// In the order of the request.
    locks: Vec<HeldLock>,
    /// `held` or `releasing`.
    state: &'static str,
    #[serde(flatten)]
    promise: Promise,
}

#[derive(Serialize, ToSchema)]
struct HeldLock {
    name: String,
    #[schema(required)]
    key: Option<String>,
    #[schema(value_type = String)]
    access: Access,
    /// The fencing token, in decimal.
    #[schema(value_type = String)]
    token: Token,
}

impl HoldBody {
    fn with_new_promise(hold: &Hold) -> HoldBody {
        let HoldStatus { locks, promised_until, ending } = hold.promise();
        let held = |(item, token): (LockSpec, Token)| HeldLock {
            name: item.lock.name().into(),
            key: item.key,
            access: item.access,
            token,
        };
        let state = if ending.is_none() { LockState::Held } else { LockState::Releasing };
        HoldBody {
            id: hold.id.clone(),
            locks: locks.into_iter().map(held).collect(),
            state: state.as_str(),
            promise: Promise::new(promised_until, ending),
        }
    }
}

fn ttl(text: Option<&str>) -> Result<Option<Duration>, Refusal> {
    match input::duration("ttl", text)? {
        Some(Duration::ZERO) => Err(invalid("ttl must be above 0s")),
        Some(ttl) if ttl > MAX_TTL => {
            Err(input::over_limit("ttl is over the limit of 24h: renew a longer hold with PUT"))
        }
        ttl => Ok(ttl),
    }
}

impl HoldRequest {
    fn into_spec(self, sidecar: &Sidecar, streamed: bool) -> Result<HoldSpec, Refusal> {
        if self.locks.is_empty() {
            return Err(invalid("locks is empty: name at least one"));
        } else if self.locks.len() > MAX_LOCKS {
            return Err(input::over_limit(format!("locks is over the limit of {MAX_LOCKS} in one hold: take fewer")));
        }
        if self.data.as_ref().is_some_and(|data| data.get().len() > MAX_DATA) {
            return Err(input::too_large("data", MAX_DATA));
        }
        input::check_length("owner", self.owner.as_deref())?;
        let (mut items, mut seen) = (Vec::new(), BTreeSet::new());
        for WantedLock { name, key, access } in &self.locks {
            input::check_length("key", key.as_deref())?;
            items.push(LockSpec { lock: sidecar.lock(name)?, key: key.clone(), access: access.unwrap_or_default() });
            if !seen.insert((name, key)) {
                return Err(invalid(format!("locks lists {name:?} twice with the same key: remove the duplicate")));
            }
        }
        let mut ttl = ttl(self.ttl.as_deref())?;
        if ttl.is_none() && !streamed {
            ttl = Some(DEFAULT_TTL);
        }
        let timeout = input::duration("timeout", self.timeout.as_deref())?;
        let grace = input::duration("grace", self.grace.as_deref())?;
        Ok(HoldSpec {
            items,
            // An unset variable in a script must not make strangers one owner.
            owner: self.owner.filter(|owner| !owner.is_empty()),
            timeout,
            ttl,
            grace,
            data: self.data,
        })
    }
}

/// Acquire one lock or several
///
/// With `Accept: text/event-stream` the answer is a stream that starts at the grant, and the hold ends with it.
#[utoipa::path(post, path = "/v1/holds", request_body = HoldRequest, responses(
    (status = 201, description = "Granted", content((HoldBody = "application/json"), (HoldBody = "text/event-stream"))),
    (status = 409, description = "Not granted in time, with who is in the way", body = Refusal, content_type = "application/problem+json"),
    (status = "default", description = "Refused", body = Refusal, content_type = "application/problem+json"),
))]
pub async fn acquire(
    State(sidecar): App,
    headers: HeaderMap,
    Body(request): Body<HoldRequest>,
) -> Result<Response, Refusal> {
    let streamed = events::are_wanted(&headers);
    // They would keep the buffer that they came in for as long as the hold waits.
    drop(headers);
    let hold = match sidecar.holds.acquire(request.into_spec(&sidecar, streamed)?).await {
        Ok(hold) => hold,
        Err(denied) => return Err(explain(&sidecar, denied).await),
    };
    let location = HeaderValue::try_from(format!("/v1/holds/{}", hold.id)).expect("an id is hex");
    let mut response = if streamed {
        events::respond(StatusCode::CREATED, follow(hold))
    } else {
        (StatusCode::CREATED, Json(HoldBody::with_new_promise(&hold))).into_response()
    };
    response.headers_mut().insert(header::LOCATION, location);
    Ok(response)
}

/// Adds who is in the way, if ZooKeeper tells soon.
async fn explain(sidecar: &Sidecar, Denied { mut problem, item }: Denied) -> Refusal {
    let conflict = Refusal::from(problem.clone()).status() == StatusCode::CONFLICT;
    let Some(LockSpec { lock, key, access }) = item.filter(|_| conflict) else { return problem.into() };
    let holders = holders_in_the_way(sidecar, lock.clone(), key.clone()).await;
    if problem.reason == Reason::Queued && !holders.is_empty() {
        let names: Vec<_> = holders.iter().take(5).map(|holder| holder.name.as_str()).collect();
        let more = if holders.len() > names.len() { " and others" } else { "" };
        let writer =
            if access == Access::Read && holders[0].access == Access::Read { ", and a writer waits ahead" } else { "" };
        problem.message =
            format!("{} is held by {}{more}{writer}: try again, or wait longer", lock.name(), names.join(", ")).into();
    }
    let mut refusal = Refusal::from(problem);
    let holders = holders.into_iter().map(Contender::from).collect();
    refusal.obstacle = Some(Box::new(Obstacle { lock: lock.name().into(), key, holders }));
    refusal
}

struct Subscription {
    hold: Arc<Hold>,
    changes: Receiver<()>,
    told_of_end: bool,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.hold.release();
    }
}

fn follow(hold: Arc<Hold>) -> impl futures::Stream<Item = HoldBody> {
    let mut changes = hold.changes();
    changes.mark_changed();
    stream::unfold(Subscription { hold, changes, told_of_end: false }, |mut subscription| async {
        // Ending the stream releases the hold, so it stays open and silent until the promises are over.
        if subscription.told_of_end {
            while !subscription.hold.is_released() {
                subscription.changes.changed().await.ok()?;
            }
            return None;
        }
        subscription.changes.changed().await.ok()?;
        let body = HoldBody::with_new_promise(&subscription.hold);
        subscription.told_of_end = !body.promise.held;
        Some((body, subscription))
    })
}

/// Read a hold, and be promised its lease anew
#[utoipa::path(get, path = "/v1/holds/{id}", params(("id" = String, Path)), responses(
    (status = 200, description = "Held, or releasing", body = HoldBody),
    (status = 404, description = "It is over", body = Refusal, content_type = "application/problem+json"),
))]
pub async fn read(State(sidecar): App, Segment(id): Segment) -> Result<Json<HoldBody>, Refusal> {
    Ok(Json(HoldBody::with_new_promise(&*sidecar.holds.get(&id)?)))
}

/// Restart a hold's ttl
#[utoipa::path(put, path = "/v1/holds/{id}", params(("id" = String, Path)), request_body = Option<Renewal>, responses(
    (status = 200, description = "Renewed", body = HoldBody),
    (status = 409, description = "It is releasing, and has no grace left", body = Refusal, content_type = "application/problem+json"),
    (status = "default", description = "Refused: 404 if it is over", body = Refusal, content_type = "application/problem+json"),
))]
pub async fn renew(
    State(sidecar): App,
    Segment(id): Segment,
    Body(renewal): Body<Renewal>,
) -> Result<Json<HoldBody>, Refusal> {
    let ttl = ttl(renewal.ttl.as_deref())?;
    let hold = sidecar.holds.get(&id)?;
    hold.renew(ttl).map_err(|problem| Refusal::from(problem).with_status(StatusCode::CONFLICT))?;
    Ok(Json(HoldBody::with_new_promise(&hold)))
}

/// Release a hold, and hand back its promises
#[utoipa::path(delete, path = "/v1/holds/{id}", params(("id" = String, Path)), responses(
    (status = 204, description = "Released"),
    (status = 404, description = "It was over already", body = Refusal, content_type = "application/problem+json"),
))]
pub async fn release(State(sidecar): App, Segment(id): Segment) -> Result<StatusCode, Refusal> {
    sidecar.holds.get(&id)?.release_and_wait().await;
    Ok(StatusCode::NO_CONTENT)
}

/// Turn a writer into a reader that keeps its token
#[utoipa::path(post, path = "/v1/holds/{id}/downgrade", params(("id" = String, Path)), responses(
    (status = 200, description = "Other readers may now hold too", body = HoldBody),
    (status = "default", description = "Refused", body = Refusal, content_type = "application/problem+json"),
))]
pub async fn downgrade(State(sidecar): App, Segment(id): Segment) -> Result<Json<HoldBody>, Refusal> {
    let hold = sidecar.holds.get(&id)?;
    hold.downgrade().await?;
    Ok(Json(HoldBody::with_new_promise(&hold)))
}
