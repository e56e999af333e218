//! Server-sent events.
//!
//! An event is worked out only when the one before has been written. So a stuck reader queues nothing, delays nobody, and
//! stops being promised anything.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::{Stream, StreamExt, stream};
use serde::Serialize;
use tokio::sync::Semaphore;

use crate::serve::budget::tied;

const TYPE: &str = "text/event-stream";

pub fn are_wanted(headers: &HeaderMap) -> bool {
    let mut accepted = headers.get_all(header::ACCEPT).iter().filter_map(|value| value.to_str().ok());
    accepted.any(|value| value.to_ascii_lowercase().contains(TYPE))
}

pub fn respond(status: StatusCode, events: impl Stream<Item: Serialize> + Send + 'static) -> Response {
    let frames = stream::unfold((Box::pin(events), Arc::new(Semaphore::new(1))), |(mut events, turns)| async {
        let turn = turns.clone().acquire_owned().await.ok()?;
        let json = serde_json::to_vec(&events.next().await?).expect("plain data");
        let frame = tied([&b"data: "[..], &json, b"\n\n"].concat(), turn);
        Some((Ok::<_, Infallible>(frame), (events, turns)))
    });
    (status, [(header::CONTENT_TYPE, TYPE), (header::CACHE_CONTROL, "no-store")], Body::from_stream(frames))
        .into_response()
}
