//! Server-sent events.
//!
//! An event is worked out only when the connection can take it. So a stuck reader queues nothing, delays nobody, and
//! stops being promised anything.

use std::convert::Infallible;

use axum::body::Body;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::{Stream, StreamExt};
use serde::Serialize;

const TYPE: &str = "text/event-stream";

pub fn are_wanted(headers: &HeaderMap) -> bool {
    let mut accepted = headers.get_all(header::ACCEPT).iter().filter_map(|value| value.to_str().ok());
    accepted.any(|value| value.to_ascii_lowercase().contains(TYPE))
}

pub fn respond(status: StatusCode, events: impl Stream<Item: Serialize> + Send + 'static) -> Response {
    let frames = events
        .map(|event| Ok::<_, Infallible>(format!("data: {}\n\n", serde_json::to_string(&event).expect("plain data"))));
    (status, [(header::CONTENT_TYPE, TYPE), (header::CACHE_CONTROL, "no-store")], Body::from_stream(frames))
        .into_response()
}
