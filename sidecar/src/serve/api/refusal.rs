//! Errors, as `application/problem+json`.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;
use zklock_lock::{Problem, Reason};

use super::contender::Contender;

#[derive(Serialize, ToSchema)]
#[schema(as = Problem)]
pub struct Refusal {
    r#type: &'static str,
    title: &'static str,
    status: u16,
    /// The cause and the cure.
    detail: String,
    /// One fixed CamelCase word.
    #[schema(value_type = String)]
    reason: Reason,
    #[serde(flatten)]
    pub(super) obstacle: Option<Box<Obstacle>>,
}

/// What kept a hold from being granted.
#[derive(Default, Serialize, ToSchema)]
pub(super) struct Obstacle {
    #[schema(required = false)]
    pub lock: String,
    pub key: Option<String>,
    #[schema(required = false)]
    pub holders: Vec<Contender>,
}

impl Refusal {
    pub fn with_status(self, status: StatusCode) -> Refusal {
        Refusal { status: status.as_u16(), title: status.canonical_reason().unwrap_or_default(), ..self }
    }

    pub fn reason(&self) -> Reason {
        self.reason
    }

    pub fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.status).expect("made from one")
    }
}

impl From<Problem> for Refusal {
    fn from(Problem { reason, message }: Problem) -> Refusal {
        use Reason::*;
        let status = match reason {
            InvalidRequest | AccessNotSupported => StatusCode::BAD_REQUEST,
            AccessDenied => StatusCode::FORBIDDEN,
            NotFound | LockNotFound | HoldNotFound => StatusCode::NOT_FOUND,
            LimitExceeded | QueueFull => StatusCode::TOO_MANY_REQUESTS,
            Connecting | ZooKeeperUnreachable | ZooKeeperError | AuthenticationFailed | TlsFailed
            | InvalidCredentials | TimeoutNotGranted | InvalidDefinition | SequenceExhausted | StaleData
            | ShuttingDown => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::CONFLICT,
        };
        let refusal = Refusal {
            r#type: "about:blank",
            title: "",
            status: 0,
            detail: message.into_owned(),
            reason,
            obstacle: None,
        };
        refusal.with_status(status)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.status(), [(header::CONTENT_TYPE, "application/problem+json")], Json(self)).into_response()
    }
}
