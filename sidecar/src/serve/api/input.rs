//! Reading requests. Whatever is wrong with one is named in a problem, whatever content type it claims.

use std::time::Duration;

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use zklock_lock::{Reason, duration};

use super::refusal::Refusal;
use crate::serve::sidecar::Sidecar;

pub type App = axum::extract::State<std::sync::Arc<Sidecar>>;

pub const MAX_TEXT: usize = 1 << 10;

pub fn invalid(detail: impl Into<String>) -> Refusal {
    Reason::InvalidRequest.because(detail.into()).into()
}

pub fn over_limit(detail: impl Into<String>) -> Refusal {
    Refusal::from(Reason::LimitExceeded.because(detail.into())).with_status(StatusCode::BAD_REQUEST)
}

pub fn too_large(what: &str, limit: usize) -> Refusal {
    over_limit(format!("{what} is over the limit of {} KiB: send less", limit >> 10))
        .with_status(StatusCode::PAYLOAD_TOO_LARGE)
}

pub fn check_length(field: &str, text: Option<&str>) -> Result<(), Refusal> {
    match text {
        Some(text) if text.len() > MAX_TEXT => Err(too_large(field, MAX_TEXT).with_status(StatusCode::BAD_REQUEST)),
        _ => Ok(()),
    }
}

pub fn duration(field: &str, text: Option<&str>) -> Result<Option<Duration>, Refusal> {
    text.map(duration::parse).transpose().map_err(|error| invalid(format!("{field}: {error}")))
}

/// A JSON object. No body at all is an empty one.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Body<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, _: &S) -> Result<Body<T>, Refusal> {
        let bytes = request.into_body().collect().await.expect("the listener has read it").to_bytes();
        let json = match bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii() {
            b"" => b"{}",
            json if json.starts_with(b"{") => json,
            _ => return Err(invalid("malformed JSON: the body must be one object, in UTF-8")),
        };
        let mut reader = serde_json::Deserializer::from_slice(json);
        let value = serde_path_to_error::deserialize(&mut reader).map_err(|error| match error.inner().is_data() {
            true => invalid(error.to_string()),
            false => invalid(format!("malformed JSON: {error}")),
        })?;
        reader.end().map_err(|error| invalid(format!("malformed JSON: {error}")))?;
        Ok(Body(value))
    }
}

pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Query<T>, Refusal> {
        // The parser would replace bad bytes, and so answer for another key.
        if percent_encoding::percent_decode_str(parts.uri.query().unwrap_or_default()).decode_utf8().is_err() {
            return Err(invalid("the query is not UTF-8: percent-encode the UTF-8 bytes of each value"));
        }
        axum::extract::Query::try_from_uri(&parts.uri)
            .map(|query| Query(query.0))
            .map_err(|error| invalid(error.body_text()))
    }
}

/// The one variable part of a route.
pub struct Segment(pub String);

impl<S: Send + Sync> FromRequestParts<S> for Segment {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Segment, Refusal> {
        let path = axum::extract::Path::from_request_parts(parts, state).await;
        path.map(|path| Segment(path.0)).map_err(|error| invalid(error.body_text()))
    }
}
