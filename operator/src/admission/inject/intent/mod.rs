//! What a pod's label and annotations ask for. One that is unknown, malformed or would do nothing is refused.

mod forward;
mod health;
mod readiness;
pub mod resources;
mod run;

use std::time::Duration;

pub use readiness::Readiness;
pub use run::Guarded;
use zklock_contract::serve::HealthCheck;

use super::refusal::Refusal;
use crate::names::{
    ACCEPT, ACCESS, ACQUIRE, ALWAYS, ANNOTATIONS, ENTRYPOINT, FORWARD, HEALTH, HEALTH_FAILURES, HEALTH_START,
    HEALTH_TIMEOUT, LOCK, ON_DEMAND, PORT, PREFIX, READINESS, RESOURCES, RUN, STOP_SIGNAL, TAKEOVER, TRIAL_TIMEOUT,
    items,
};
use crate::workload::Pod;
use crate::workload::quantity::Resources;
use crate::workload::trial_timeout;

#[derive(Debug, Default)]
pub struct Intent<'a> {
    pub lock: &'a str,
    pub on_demand: bool,
    pub always: bool,
    pub access: Option<&'a str>,
    pub takeover: Option<bool>,
    pub readiness: Readiness,
    pub trial_timeout: Option<Duration>,
    /// In the order in which they are named.
    pub run: Vec<Guarded<'a>>,
    /// The ports that are named, in place of those that would be forwarded by default.
    pub forward: Option<Vec<u16>>,
    /// The reasons of the findings in spite of which the workload is admitted.
    pub accepted: Vec<&'a str>,
    pub health: HealthCheck,
    pub port: Option<u16>,
    /// The sidecar's, in place of those that would be fitted to the pod.
    pub resources: Option<Resources>,
}

impl<'a> Intent<'a> {
    /// `None` for a pod without the label.
    pub fn of(pod: &'a Pod) -> Result<Option<Self>, Refusal> {
        let Some(lock) = pod.label(LOCK) else { return Ok(None) };
        if !is_resource_name(lock) {
            return Err(Refusal(format!(
                "label {LOCK}: {lock:?} cannot name a DistributedLock: use lower-case letters, digits, '-' and '.'"
            )));
        }
        if let Some(key) = ANNOTATIONS.into_iter().find(|key| pod.label(key).is_some()) {
            return Err(Refusal(format!("label {key}: this is an annotation, not a label: move it to annotations")));
        }
        let refusal = |key: &str, cure: String| Refusal(format!("annotation {key}: {cure}"));
        let mut intent = Self { lock, ..Self::default() };
        if let Some(names) = pod.annotation(RUN) {
            intent.run = run::containers(pod, names).map_err(|cure| refusal(RUN, cure))?;
        }
        for (key, value) in pod.metadata.annotations.iter().filter(|(key, _)| key.starts_with(PREFIX)) {
            intent.take(pod, key, value).map_err(|cure| refusal(key, cure))?;
        }
        // A pod that does not contend is told that first, whatever the value.
        if !intent.on_demand {
            intent.readiness = Readiness::of(pod, &intent.run).map_err(|cure| refusal(READINESS, cure))?;
        }
        intent.check(pod)?;
        Ok(Some(intent))
    }

    /// Refuses annotations that make no sense together.
    fn check(&self, pod: &Pod) -> Result<(), Refusal> {
        let has = |key: &str| pod.annotation(key).is_some();
        if self.on_demand
            && let Some(other) = [ACCESS, READINESS, RUN, HEALTH].into_iter().find(|key| has(key))
        {
            return Err(Refusal(format!(
                "annotation {other} is for a pod that contends by itself, which {ACQUIRE}: {ON_DEMAND} turns off: \
                 remove one of the two"
            )));
        }
        if self.always && !self.run.is_empty() {
            return Err(Refusal(format!(
                "annotation {RUN} makes the pod contend only while that container runs, which {ACQUIRE}: {ALWAYS} \
                 contradicts: remove one of the two"
            )));
        }
        let needs_another = |key: &str, needed: &str| {
            Refusal(format!("annotation {key} does nothing without {needed}: add that annotation, or remove this one"))
        };
        let needs = [(HEALTH_START, HEALTH), (HEALTH_START, RUN), (HEALTH_TIMEOUT, HEALTH), (HEALTH_FAILURES, HEALTH)];
        if let Some((key, needed)) = needs.into_iter().find(|(key, needed)| has(key) && !has(needed)) {
            return Err(needs_another(key, needed));
        }
        if self.trial_timeout.is_some() && self.readiness != Readiness::Proven {
            return Err(Refusal(format!(
                "annotation {TRIAL_TIMEOUT} does nothing without a trial, which is for a long-running container in {RUN} \
                 whose {READINESS} is \"proven\" or unset: remove this annotation"
            )));
        }
        Ok(())
    }

    /// The names by which the sidecar tells the wrappers apart. One alone needs none.
    pub fn shared_by(&self) -> Vec<String> {
        self.run.iter().filter(|_| self.run.len() > 1).map(|each| each.container.name.clone()).collect()
    }

    pub fn ready_only_as_holder(&self) -> bool {
        self.readiness == Readiness::Holder
    }

    fn take(&mut self, pod: &Pod, key: &str, value: &'a str) -> Result<(), String> {
        let expected = |what: &str| format!("{value:?} is not valid: use {what}");
        match (key, value) {
            (ACQUIRE, ON_DEMAND) => self.on_demand = true,
            (ACQUIRE, ALWAYS) => self.always = true,
            (ACQUIRE, _) => {
                return Err(expected(
                    "\"on-demand\" or \"always\", or remove it to contend while the program is there",
                ));
            }
            (ACCESS, "read" | "write") => self.access = Some(value),
            (ACCESS, _) => return Err(expected("\"read\" or \"write\"")),
            (TAKEOVER, _) => self.takeover = Some(value.parse().map_err(|_| expected("\"true\" or \"false\""))?),
            (READINESS | RUN, _) => {}
            (TRIAL_TIMEOUT, _) => {
                let cure = "a duration of 1s or more, such as 90s or 5m";
                self.trial_timeout = Some(trial_timeout::parse(value).ok_or_else(|| expected(cure))?);
            }
            (ACCEPT, _) => self.accepted = items(value).filter(|reason| !reason.is_empty()).collect(),
            (ENTRYPOINT | STOP_SIGNAL | FORWARD, _) if self.run.is_empty() => {
                return Err(format!(
                    "it is for the containers that {RUN} names: add that annotation, or remove this one"
                ));
            }
            (ENTRYPOINT, _) => run::take_entrypoints(&mut self.run, value)?,
            (STOP_SIGNAL, _) => run::take_stop_signals(&mut self.run, value)?,
            (FORWARD, _) => self.forward = Some(forward::parse(pod, value)?),
            (HEALTH | HEALTH_START | HEALTH_TIMEOUT | HEALTH_FAILURES, _) => {
                health::take(&mut self.health, key, value).map_err(expected)?
            }
            (PORT, _) => {
                let port = value.parse().ok().filter(|port| *port >= 1024);
                self.port = Some(port.ok_or_else(|| expected("a port from 1024 to 65535"))?);
            }
            (RESOURCES, _) => self.resources = Some(resources::parse(value)?),
            (LOCK, _) => return Err("this is a label, not an annotation: keep it under labels only".into()),
            _ => return Err(format!("no such annotation: remove it, or use one of {}", ANNOTATIONS.join(", "))),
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
