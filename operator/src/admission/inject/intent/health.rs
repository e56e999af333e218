//! The annotations that tune the check of `zklock.dev/health`.

use std::time::Duration;

use zklock_lock::duration;

use crate::admission::inject::intent::{Intent, Refusal};
use crate::names::{HEALTH, HEALTH_FAILURES, HEALTH_START, HEALTH_TIMEOUT, RUN};

/// What is absent is left to the sidecar's defaults.
#[derive(Debug, Default)]
pub struct HealthSettings {
    start: Option<Duration>,
    timeout: Option<Duration>,
    failures: Option<u32>,
}

impl HealthSettings {
    /// Fails with what the value should be.
    pub fn take(&mut self, key: &str, value: &str) -> Result<(), &'static str> {
        if key == HEALTH_FAILURES {
            self.failures = Some(value.parse().ok().filter(|count| *count > 0).ok_or("a whole number from 1")?);
            return Ok(());
        }
        let limit = duration::parse(value).ok().filter(|limit| limit.as_millis() > 0);
        let limit = limit.ok_or("a duration of 1ms or more, such as 5s or 2m")?;
        if key == HEALTH_START {
            self.start = Some(limit);
        } else {
            self.timeout = Some(limit);
        }
        Ok(())
    }

    /// Refuses a setting that would do nothing.
    pub fn check(&self, intent: &Intent) -> Result<(), Refusal> {
        for (key, is_given, needed, is_there) in [
            (HEALTH_START, self.start.is_some(), HEALTH, intent.health.is_some()),
            (HEALTH_START, self.start.is_some(), RUN, intent.run.is_some()),
            (HEALTH_TIMEOUT, self.timeout.is_some(), HEALTH, intent.health.is_some()),
            (HEALTH_FAILURES, self.failures.is_some(), HEALTH, intent.health.is_some()),
        ] {
            if is_given && !is_there {
                return Err(Refusal(format!(
                    "annotation {key} does nothing without {needed}: add that annotation, or remove this one"
                )));
            }
        }
        Ok(())
    }

    /// The flags of `zklock serve`.
    pub fn arguments(&self) -> impl Iterator<Item = String> {
        let start = self.start.map(|start| format!("--health-start={}", duration::format(start)));
        let timeout = self.timeout.map(|timeout| format!("--health-timeout={}", duration::format(timeout)));
        let failures = self.failures.map(|failures| format!("--health-failures={failures}"));
        [start, timeout, failures].into_iter().flatten()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::admission::inject::patch;
    use crate::admission::inject::tests::{pod, settings};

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
