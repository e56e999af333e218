//! The one call of gRPC's health protocol. Each of its two messages has a single field, so they are written out here.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use http_body_util::{BodyExt, Full, Limited};
use hyper::Request;
use hyper::header::{CONTENT_TYPE, TE, USER_AGENT};
use percent_encoding::percent_decode;

use super::url::authority;
use super::verdict::READ_LIMIT;
use crate::connection::{Connection, Protocol};

/// The tag of `HealthCheckRequest.service`: field 1, with a length.
const SERVICE_FIELD: u8 = 0x0a;
/// The tag of `HealthCheckResponse.status`: field 1, a number.
const STATUS_FIELD: u8 = 0x08;
const SERVING: u8 = 1;
const NOT_SERVING: u8 = 2;
/// A flag for compression, and the message's length.
const FRAME_HEADER: usize = 5;
const LONGEST_TIMEOUT_MS: u128 = 99_999_999;

pub async fn check(host: &str, port: u16, service: &str, user_agent: &str, limit: Duration) -> Result<()> {
    let request = Request::post(format!("http://{}/grpc.health.v1.Health/Check", authority(host, port)))
        .header(CONTENT_TYPE, "application/grpc")
        .header(USER_AGENT, user_agent)
        .header(TE, "trailers")
        .header("grpc-timeout", format!("{}m", limit.as_millis().min(LONGEST_TIMEOUT_MS)))
        .body(Full::from(request_frame(service)))?;
    let (head, body) = Connection::plain(host, port, Protocol::Http2).await?.send(request).await?.into_parts();
    let body = Limited::new(body, READ_LIMIT).collect().await.map_err(anyhow::Error::from_boxed)?;

    // An error may come without a body, and then has its status among the headers.
    let trailers = body.trailers().unwrap_or(&head.headers);
    let code = trailers.get("grpc-status").with_context(|| format!("the answer ({}) is not gRPC", head.status))?;
    let message = trailers.get("grpc-message").map(|text| percent_decode(text.as_bytes()).decode_utf8_lossy());
    ensure!(code == "0", "the call failed with status {code:?}: {:?}", message.unwrap_or_default());
    match body.to_bytes().get(FRAME_HEADER..) {
        Some([STATUS_FIELD, SERVING, ..]) => Ok(()),
        Some([STATUS_FIELD, NOT_SERVING, ..]) => bail!("the service is NOT_SERVING"),
        _ => bail!("the service's status is unknown"),
    }
}

fn request_frame(service: &str) -> Vec<u8> {
    let mut message = Vec::new();
    if !service.is_empty() {
        message.push(SERVICE_FIELD);
        // Seven bits at a time, lowest first. The eighth says that more follow.
        let mut length = service.len();
        while length >= 0x80 {
            message.push(length as u8 | 0x80);
            length >>= 7;
        }
        message.push(length as u8);
        message.extend(service.as_bytes());
    }
    [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat()
}
