//! URLs as Go's `net/url` reads them for the kubelet. The `url` crate follows browsers' rules instead, which rewrite
//! paths that Go sends as they are, and it would bring Unicode tables into every pod.

use std::fmt;

use anyhow::{Context, Result, bail};
use hyper::http::uri::Authority;
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use zklock_contract::probes::Scheme;

/// What a path may hold, besides letters and digits, to be sent as it was written.
const PLAIN_IN_PATH: &[u8] = b"-_.~$&+,/:;=@!'()*[]%";
/// What is escaped in any other path.
const ESCAPED_IN_PATH: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~')
    .remove(b'$')
    .remove(b'&')
    .remove(b'+')
    .remove(b',')
    .remove(b'/')
    .remove(b':')
    .remove(b';')
    .remove(b'=')
    .remove(b'@');
/// Go sends a query as it is, but hyper cannot send these.
const ESCAPED_IN_QUERY: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');

#[derive(Clone)]
pub struct Url {
    pub scheme: Scheme,
    /// The host and the port as they were written.
    pub authority: String,
    pub host: String,
    pub port: u16,
    /// Escaped, and beginning with a slash.
    pub path: String,
    pub query: Option<String>,
    /// It is sent only as part of a `Referer`.
    pub fragment: Option<String>,
}

impl Url {
    /// `path` may hold a query. A scheme or a host in it is ignored.
    pub fn new(scheme: Scheme, host: &str, port: u16, path: &str) -> Url {
        let (path, query, fragment) = match Reference::parse(path) {
            Some(reference) => (reference.path, reference.query, reference.fragment),
            None => (percent_encode(path.as_bytes(), ESCAPED_IN_PATH).to_string(), None, None),
        };
        let path = if path.starts_with('/') { path } else { format!("/{path}") };
        Url { scheme, authority: authority(host, port), host: host.to_owned(), port, path, query, fragment }
    }

    /// Where a `Location` header leads. `None` for another host.
    pub fn redirect(&self, location: &str) -> Result<Option<Url>> {
        let malformed = || format!("the redirect to {location:?} is malformed");
        let reference = Reference::parse(location).with_context(malformed)?;
        let mut next = Url { query: reference.query, fragment: reference.fragment, ..self.clone() };
        let authority: Option<Authority> = reference.authority.map(str::parse).transpose().with_context(malformed)?;
        match &authority {
            Some(authority) if authority.host().trim_matches(['[', ']']) != self.host => return Ok(None),
            None if reference.scheme.is_some() => return Ok(None),
            _ => {}
        }
        match reference.scheme.map(str::to_ascii_lowercase).as_deref() {
            None => {}
            Some("http") => next.scheme = Scheme::Http,
            Some("https") => next.scheme = Scheme::Https,
            Some(_) => bail!("the redirect to {location:?} is not to an HTTP URL"),
        }
        if let Some(authority) = &authority {
            next.authority = authority.to_string();
            next.port = authority.port_u16().unwrap_or(if next.scheme == Scheme::Https { 443 } else { 80 });
        }
        if authority.is_some() || reference.path.starts_with('/') {
            next.path = without_dots(&reference.path);
        } else if reference.path.is_empty() {
            next.query = next.query.or_else(|| self.query.clone());
        } else {
            let (folder, _) = self.path.rsplit_once('/').unwrap_or_default();
            next.path = without_dots(&format!("{folder}/{}", reference.path));
        }
        Ok(Some(next))
    }

    /// The path and the query.
    pub fn target(&self) -> String {
        match &self.query {
            Some(query) => format!("{}?{query}", self.path),
            None => self.path.clone(),
        }
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.scheme == Scheme::Https { "https" } else { "http" };
        write!(f, "{scheme}://{}{}", self.authority, self.target())?;
        match &self.fragment {
            Some(fragment) => write!(f, "#{fragment}"),
            None => Ok(()),
        }
    }
}

pub fn authority(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

pub fn is_absolute(location: &str) -> bool {
    split_scheme(location).0.is_some()
}

/// A URL of which any part may be missing.
struct Reference<'a> {
    scheme: Option<&'a str>,
    authority: Option<&'a str>,
    path: String,
    query: Option<String>,
    fragment: Option<String>,
}

impl Reference<'_> {
    fn parse(text: &str) -> Option<Reference<'_>> {
        let (text, fragment) = text.split_once('#').unwrap_or((text, ""));
        let (scheme, rest) = split_scheme(text);
        let (mut path, query) = rest.split_once('?').map_or((rest, None), |(path, query)| (path, Some(query)));
        let mut authority = None;
        if let Some(rest) = path.strip_prefix("//").filter(|rest| !rest.is_empty() && !rest.starts_with('/')) {
            let (host, rest) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            (authority, path) = (Some(host), rest);
        }
        let is_escape = |after: &str| after.get(..2).is_some_and(|two| two.bytes().all(|b| b.is_ascii_hexdigit()));
        if text.contains(|c: char| c.is_ascii_control()) || !path.split('%').skip(1).all(is_escape) {
            return None;
        }
        let path = if path.bytes().all(|byte| byte.is_ascii_alphanumeric() || PLAIN_IN_PATH.contains(&byte)) {
            path.to_owned()
        } else {
            percent_encode(&percent_decode_str(path).collect::<Vec<u8>>(), ESCAPED_IN_PATH).to_string()
        };
        let escape = |part: &str| percent_encode(part.as_bytes(), ESCAPED_IN_QUERY).to_string();
        let fragment = if fragment.is_empty() { None } else { Some(escape(fragment)) };
        Some(Reference { scheme, authority, path, query: query.map(escape), fragment })
    }
}

fn split_scheme(text: &str) -> (Option<&str>, &str) {
    let is_scheme = |word: &str| {
        word.starts_with(|c: char| c.is_ascii_alphabetic())
            && word.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c))
    };
    match text.split_once(':') {
        Some((scheme, rest)) if is_scheme(scheme) => (Some(scheme), rest),
        _ => (None, text),
    }
}

/// Resolves the `.` and `..` in a path.
fn without_dots(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    format!("/{}", kept.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redirect_is_resolved_against_the_last_url() {
        let from = Url::new(Scheme::Http, "fd00::1", 8080, "/a/b/c?q");
        let leads_to = |location| from.redirect(location).unwrap().map(|url| (url.to_string(), url.port));
        for (location, target) in [
            ("d", "/a/b/d"),
            ("../d?r#s", "/a/d?r#s"),
            ("../../../..", "/"),
            ("./", "/a/b/"),
            ("?r", "/a/b/c?r"),
            ("#s", "/a/b/c?q#s"),
            ("/d/./e f", "/d/e%20f"),
        ] {
            assert_eq!(leads_to(location), Some((format!("http://[fd00::1]:8080{target}"), 8080)));
        }
        assert_eq!(leads_to("HTTPS://[fd00::1]"), Some(("https://[fd00::1]/".into(), 443)));
        assert_eq!(leads_to("//[fd00::1]:81/d"), Some(("http://[fd00::1]:81/d".into(), 81)));
        assert_eq!(leads_to("http://[fd00::2]:8080/"), None);
        assert_eq!(leads_to("mailto:someone"), None);
        assert!(from.redirect("/%zz").is_err() && from.redirect("ftp://[fd00::1]/").is_err());
    }
}
