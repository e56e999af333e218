//! `httpGet`, with the headers and the redirects of the kubelet's two HTTP clients: one for probes, and one for hooks.

use std::error::Error;
use std::io;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::header::{
    ACCEPT, ACCEPT_ENCODING, AUTHORIZATION, CONNECTION, CONTENT_LENGTH, HOST, HeaderName, HeaderValue, LOCATION, RANGE,
    REFERER, TRAILER, TRANSFER_ENCODING, USER_AGENT,
};
use hyper::{HeaderMap, Request, Response};
use tokio::time::Instant;
use zklock_contract::probes::{HttpGet, Scheme};

use super::environment::{host_or_pod_ip, port_number};
use super::url::{self, Url};
use super::verdict::{READ_LIMIT, Verdict};
use crate::connection::{Connection, NotTls, Protocol, passes, within};

const MOST_REQUESTS: usize = 10;

/// An error is no verdict.
pub async fn probe(get: &HttpGet, user_agent: &str, limit: Duration) -> Result<Verdict> {
    let (url, began) = (first_url(get)?, Instant::now());
    let answer = async {
        let mut headers = headers(get, user_agent)?;
        headers.append(CONNECTION, HeaderValue::from_static("close"));
        follow(url.clone(), headers, Protocol::Http2).await
    };
    let answer = match within(limit, answer).await {
        Ok(answer) => answer,
        Err(error) if is_cut_short(&error) => return Err(error.context(format!("GET {url}"))),
        Err(error) => return Ok(Verdict::Failed(format!("GET {url}: {error:#}"))),
    };
    let status = answer.status();
    let body = within(limit.saturating_sub(began.elapsed()), read_body(answer));
    body.await.with_context(|| format!("GET {url}: the body broke off"))?;
    if passes(status) {
        return Ok(Verdict::Passed);
    }
    // The kubelet's own words, which alerts may look for.
    Ok(Verdict::Failed(format!("HTTP probe failed with statuscode: {}", status.as_u16())))
}

/// Any answer will do, whatever its status.
pub async fn hook(get: &HttpGet, user_agent: &str) -> Result<()> {
    let (url, mut headers) = (first_url(get)?, headers(get, user_agent)?);
    if !headers.contains_key(ACCEPT_ENCODING) && !headers.contains_key(RANGE) {
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
    }
    let answer = match follow(url.clone(), headers.clone(), Protocol::Http1).await {
        Err(error) if error.is::<NotTls>() => {
            headers.remove(AUTHORIZATION);
            follow(Url { scheme: Scheme::Http, ..url.clone() }, headers, Protocol::Http1).await
        }
        answer => answer,
    };
    let _ = read_body(answer.with_context(|| format!("GET {url}"))?).await;
    Ok(())
}

fn first_url(get: &HttpGet) -> Result<Url> {
    Ok(Url::new(get.scheme, &host_or_pod_ip(get.host.as_deref())?, port_number(&get.port)?, &get.path))
}

fn headers(get: &HttpGet, user_agent: &str) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for header in &get.http_headers {
        let value = HeaderValue::try_from(header.value.trim_matches([' ', '\t']));
        let value = value.with_context(|| format!("header {}", header.name))?;
        let name = HeaderName::try_from(&header.name)?;
        let is_repeated = (name == HOST || name == USER_AGENT) && headers.contains_key(&name);
        if !is_repeated && ![CONTENT_LENGTH, TRANSFER_ENCODING, TRAILER].contains(&name) {
            headers.append(name, value);
        }
    }
    headers.entry(USER_AGENT).or_insert(user_agent.try_into()?);
    headers.entry(ACCEPT).or_insert(HeaderValue::from_static("*/*"));
    for name in [HOST, USER_AGENT, ACCEPT] {
        if headers.get(&name).is_some_and(HeaderValue::is_empty) {
            headers.remove(name);
        }
    }
    Ok(headers)
}

/// Follows redirects for as long as they name the same host, and returns the last answer.
async fn follow(mut url: Url, mut headers: HeaderMap, newest: Protocol) -> Result<Response<Incoming>> {
    let own_referer = headers.get(REFERER).cloned();
    for _ in 0..MOST_REQUESTS {
        let connection = match url.scheme {
            Scheme::Http => Connection::plain(&url.host, url.port, Protocol::Http1).await?,
            Scheme::Https => Connection::tls(&url.host, url.port, newest).await?,
        };
        let request = request(&url, &headers, connection.protocol)?;
        let answer = connection.send(request).await?;
        let location = match (answer.status().as_u16(), answer.headers().get(LOCATION)) {
            (301 | 302 | 303 | 307 | 308, Some(location)) if !location.is_empty() => {
                String::from_utf8_lossy(location.as_bytes())
            }
            _ => return Ok(answer),
        };
        let Some(next) = url.redirect(&location)? else { return Ok(answer) };
        if url::is_absolute(&location) {
            headers.remove(HOST);
        }
        match &own_referer {
            Some(referer) => headers.insert(REFERER, referer.clone()),
            None if url.scheme == Scheme::Https && next.scheme == Scheme::Http => headers.remove(REFERER),
            None => headers.insert(REFERER, url.to_string().try_into()?),
        };
        url = next;
    }
    bail!("stopped after {MOST_REQUESTS} redirects")
}

fn request(url: &Url, headers: &HeaderMap, protocol: Protocol) -> Result<Request<Full<Bytes>>> {
    let host = match headers.get(HOST) {
        Some(host) => host.to_str()?,
        None => &url.authority,
    };
    let mut request = match protocol {
        Protocol::Http1 => Request::get(url.target()).header(HOST, host),
        Protocol::Http2 => Request::get(format!("https://{host}{}", url.target())),
    };
    for (name, value) in headers.iter().filter(|(name, _)| **name != HOST) {
        request = request.header(name, value);
    }
    Ok(request.body(Full::default())?)
}

async fn read_body(answer: Response<Incoming>) -> Result<()> {
    let ends_with_connection =
        [CONTENT_LENGTH, TRANSFER_ENCODING].iter().all(|name| !answer.headers().contains_key(name));
    let (mut body, mut length) = (answer.into_body(), 0);
    while length < READ_LIMIT {
        match body.frame().await {
            None => break,
            Some(Ok(frame)) => length += frame.data_ref().map_or(0, Bytes::len),
            // Many servers close without TLS's own notice, which Go accepts and rustls does not.
            Some(Err(error)) if ends_with_connection && is_unexpected_end(&error) => break,
            Some(Err(error)) => return Err(error.into()),
        }
    }
    Ok(())
}

/// Whether `h2` refused an answer, as it does one that ends short of its `Content-Length`. Go finds that out only from
/// the body, so the kubelet has no verdict.
fn is_cut_short(error: &anyhow::Error) -> bool {
    let cause = error.chain().find_map(|cause| cause.downcast_ref::<h2::Error>());
    cause.is_some_and(|cause| cause.is_library() && cause.is_reset())
}

fn is_unexpected_end(error: &hyper::Error) -> bool {
    let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::UnexpectedEof)
}
