//! The probes and hooks that the operator moves out of a wrapped container, for `zklock run --probes` to play.

#![expect(missing_docs, reason = "what has no comment is Kubernetes' own field, under its own name")]

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How often the kubelet tries a probe that reaches no verdict. So does the prober.
pub const TRIES: u32 = 3;

/// The value of [`PROBES`](crate::variables::PROBES).
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Probes {
    /// `MAJOR.MINOR`, as in the kubelet's User-Agent.
    pub kubernetes: String,
    #[serde(skip_serializing_if = "is_default")]
    pub startup_probe: Option<Probe>,
    #[serde(skip_serializing_if = "is_default")]
    pub liveness_probe: Option<Probe>,
    #[serde(skip_serializing_if = "is_default")]
    pub readiness_probe: Option<Probe>,
    /// For this long, a command that is still starting passes the kubelet's readiness probe. A workload's controller
    /// deletes an unready old pod, and that must not befall one that takes the lock back after a failed trial.
    #[serde(skip_serializing_if = "is_default")]
    pub readiness_grace_seconds: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub post_start: Option<Hook>,
    #[serde(skip_serializing_if = "is_default")]
    pub pre_stop: Option<Hook>,
}

impl Probes {
    /// Reads the variable's value.
    pub fn parse(text: &str) -> serde_json::Result<Probes> {
        serde_json::from_str(text)
    }

    /// The variable's value. Written JSON's other way, a dollar sign gives Kubernetes nothing to expand.
    pub fn to_variable(&self) -> String {
        serde_json::json!(self).to_string().replace('$', "\\u0024")
    }

    /// Whether a new holder has anything to get through before it has traffic. The prober then says when it has.
    pub fn delay_traffic(&self) -> bool {
        self.post_start.is_some() || self.startup_probe.is_some() || self.readiness_probe.is_some()
    }
}

/// It has all its numbers, and an action that needs nothing more from the pod.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Probe {
    pub action: Action,
    pub initial_delay_seconds: u32,
    pub period_seconds: u32,
    pub timeout_seconds: u32,
    pub success_threshold: u32,
    pub failure_threshold: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub termination_grace_period_seconds: Option<u64>,
}

impl Probe {
    pub fn initial_delay(&self) -> Duration {
        Duration::from_secs(self.initial_delay_seconds.into())
    }

    pub fn period(&self) -> Duration {
        Duration::from_secs(self.period_seconds.max(1).into())
    }

    pub fn timeout(&self) -> Duration {
        Duration::from_secs(self.timeout_seconds.into())
    }
}

/// What a probe does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub enum Action {
    Exec {
        command: Vec<String>,
    },
    HttpGet(HttpGet),
    TcpSocket {
        #[serde(skip_serializing_if = "is_default")]
        host: Option<String>,
        port: Port,
    },
    Grpc {
        port: u16,
        #[serde(skip_serializing_if = "is_default")]
        service: Option<String>,
    },
}

/// What a hook does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub enum Hook {
    Exec { command: Vec<String> },
    HttpGet(HttpGet),
    Sleep { seconds: u64 },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct HttpGet {
    #[serde(default, skip_serializing_if = "is_default")]
    pub scheme: Scheme,
    #[serde(skip_serializing_if = "is_default")]
    pub host: Option<String>,
    pub port: Port,
    #[serde(default, skip_serializing_if = "is_default")]
    pub path: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub http_headers: Vec<Header>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Scheme {
    #[default]
    Http,
    Https,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Header {
    pub name: String,
    #[serde(default)]
    pub value: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Port {
    Number(u16),
    /// The operator has replaced every name that the container declares. Kubernetes admits the others too.
    UnknownName(String),
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
