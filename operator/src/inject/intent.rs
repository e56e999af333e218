//! What a pod's label and annotations ask for.

use hyper::Uri;
use serde_json::Value;

use crate::names::{ACCESS, ACQUIRE, HEALTH, LOCK, ON_DEMAND, PORT, PREFIX, READINESS, RUN};

/// Why a pod is not admitted, and the cure.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub(super) String);

#[derive(Debug, Default)]
pub struct Intent<'a> {
    pub lock: &'a str,
    pub on_demand: bool,
    pub access: Option<&'a str>,
    pub ready_only_as_holder: bool,
    pub run: Option<&'a str>,
    pub health: Option<&'a str>,
    pub port: Option<u16>,
}

impl<'a> Intent<'a> {
    /// `None` for a pod without the label.
    pub fn of(pod: &'a Value) -> Result<Option<Self>, Refusal> {
        let Some(lock) = pod["metadata"]["labels"][LOCK].as_str() else { return Ok(None) };
        if !is_resource_name(lock) {
            return Err(Refusal(format!(
                "label {LOCK}: {lock:?} cannot name a DistributedLock: use lower-case letters, digits, '-' and '.'"
            )));
        }
        let mut intent = Self { lock, ..Self::default() };
        let annotations = &pod["metadata"]["annotations"];
        for (key, value) in annotations.as_object().into_iter().flatten().filter(|(key, _)| key.starts_with(PREFIX)) {
            let value = value.as_str().unwrap_or_default();
            intent.take(key, value).map_err(|cure| Refusal(format!("annotation {key}: {cure}")))?;
        }
        if intent.on_demand
            && let Some(other) = [ACCESS, READINESS, RUN, HEALTH].into_iter().find(|key| !annotations[key].is_null())
        {
            return Err(Refusal(format!(
                "annotation {other} is for a pod that contends by itself, which {ACQUIRE}: {ON_DEMAND} turns off: \
                 remove one of the two"
            )));
        }
        Ok(Some(intent))
    }

    fn take(&mut self, key: &str, value: &'a str) -> Result<(), String> {
        let expected = |what: &str| format!("{value:?} is not valid: use {what}");
        match (key, value) {
            (ACQUIRE, ON_DEMAND) => self.on_demand = true,
            (ACQUIRE, _) => {
                return Err(expected("\"on-demand\", or remove it to contend for as long as the pod lives"));
            }
            (ACCESS, "read" | "write") => self.access = Some(value),
            (ACCESS, _) => return Err(expected("\"read\" or \"write\"")),
            (READINESS, "holder") => self.ready_only_as_holder = true,
            (READINESS, _) => return Err(expected("\"holder\", or remove it to let standbys be Ready")),
            (RUN, _) => self.run = Some(value),
            (HEALTH, _) if is_url_in_pod(value) => self.health = Some(value),
            (HEALTH, _) => return Err(expected("an http URL in this pod, such as http://localhost:8080/healthz")),
            (PORT, _) => {
                let port = value.parse().ok().filter(|port| *port >= 1024);
                self.port = Some(port.ok_or_else(|| expected("a port from 1024 to 65535"))?);
            }
            (LOCK, _) => return Err("this is a label, not an annotation: keep it under labels only".into()),
            _ => {
                return Err(format!(
                    "no such annotation: remove it, or use one of {ACQUIRE}, {ACCESS}, {READINESS}, {RUN}, {HEALTH} \
                     and {PORT}"
                ));
            }
        }
        Ok(())
    }
}

fn is_resource_name(name: &str) -> bool {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    name.len() <= 63
        && name
            .split('.')
            .all(|part| part.starts_with(plain) && part.ends_with(plain) && part.chars().all(|c| plain(c) || c == '-'))
}

fn is_url_in_pod(text: &str) -> bool {
    let Ok(url) = text.parse::<Uri>() else { return false };
    let (Some(authority), Some(host)) = (url.authority(), url.host()) else { return false };
    let loopback =
        host == "localhost" || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback());
    // `Uri` reads a port out of range as no port at all.
    let port_fits = authority.as_str() == host || authority.port_u16().is_some_and(|port| port > 0);
    url.scheme_str() == Some("http") && loopback && port_fits && !authority.as_str().contains('@')
}
