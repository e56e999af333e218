//! `zklock.dev/health`, and the annotations that tune its check.

use hyper::Uri;
use zklock_contract::serve::HealthCheck;
use zklock_lock::duration;

use crate::names::{HEALTH, HEALTH_FAILURES, HEALTH_START};

/// Fails with what the value should be.
pub fn take(check: &mut HealthCheck, key: &str, value: &str) -> Result<(), &'static str> {
    let limit = duration::parse(value).ok().filter(|limit| limit.as_millis() > 0);
    let limit = limit.ok_or("a duration of 1ms or more, such as 5s or 2m");
    match key {
        HEALTH if is_url_in_pod(value) => check.url = Some(value.to_owned()),
        HEALTH => return Err("an http URL in this pod, such as http://localhost:8080/healthz"),
        HEALTH_FAILURES => {
            check.failures = value.parse().ok().filter(|count| *count > 0).ok_or("a whole number from 1")?
        }
        HEALTH_START => check.start = limit?,
        _ => check.timeout = limit?,
    }
    Ok(())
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

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::admission::inject::tests::{patch, pod, settings};
    use crate::names::{HEALTH_TIMEOUT, RUN};

    const URL: &str = "http://localhost:8080/";

    #[test]
    fn the_settings_become_the_sidecars_flags() {
        let pod =
            pod(json!({RUN: "app", HEALTH: URL, HEALTH_START: "80s", HEALTH_TIMEOUT: "2s", HEALTH_FAILURES: "5"}));
        let patch = json!(patch(&pod, &settings()).unwrap()).to_string();
        assert!(patch.contains(r#""--health-start=1m20s","--health-timeout=2s","--health-failures=5""#), "{patch}");
    }

    #[test]
    fn a_setting_that_is_malformed_or_would_do_nothing_is_refused() {
        for (annotations, cause) in [
            (json!({HEALTH: URL, HEALTH_TIMEOUT: "5"}), "such as 5s"),
            (json!({HEALTH: URL, HEALTH_TIMEOUT: "0s"}), "1ms or more"),
            (json!({HEALTH: URL, HEALTH_FAILURES: "0"}), "from 1"),
            (json!({HEALTH: URL, HEALTH_START: "5s"}), "without zklock.dev/run"),
            (json!({RUN: "app", HEALTH_FAILURES: "5"}), "without zklock.dev/health:"),
        ] {
            let refusal = patch(&pod(annotations), &settings()).unwrap_err().to_string();
            assert!(refusal.contains("annotation zklock.dev/health-") && refusal.contains(cause), "{refusal}");
        }
    }
}
