//! Reaching the API server as kubectl does.

use std::time::Duration;

use anyhow::{Result, anyhow};
use kube::runtime::watcher;
use kube::{Api, Client};
use zklock_lock::duration;
use zklock_operator::cluster::connect;
use zklock_operator::crd::DistributedLock;

#[derive(clap::Args)]
#[command(next_help_heading = "Cluster options")]
pub struct Cluster {
    /// The namespace [default: the context's]
    #[arg(long, short, global = true, value_parser = dns_name)]
    namespace: Option<String>,
    #[command(flatten)]
    pub flags: connect::Flags,
    /// The user or service account to impersonate
    #[arg(long = "as", global = true, value_name = "USER")]
    as_user: Option<String>,
    /// A group to impersonate; may be repeated
    #[arg(long, global = true, value_name = "GROUP")]
    as_group: Vec<String>,
    /// How long to wait for each answer; 0 waits without end
    #[arg(long, global = true, value_name = "DURATION", default_value = "30s", value_parser = duration::parse)]
    request_timeout: Duration,
}

pub struct Connection {
    pub client: Client,
    request_timeout: Duration,
}

impl Cluster {
    pub fn connect(self) -> Result<Connection> {
        let mut api_server = self.flags.api_server()?;
        let config = &mut api_server.config;
        if let Some(namespace) = self.namespace {
            config.default_namespace = namespace;
        }
        if self.as_user.is_some() {
            config.auth_info.impersonate = self.as_user;
        }
        if !self.as_group.is_empty() {
            config.auth_info.impersonate_groups = Some(self.as_group);
        }
        Ok(Connection { client: api_server.client()?, request_timeout: self.request_timeout })
    }
}

impl Connection {
    pub fn locks(&self) -> Api<DistributedLock> {
        Api::default_namespaced(self.client.clone())
    }

    /// One request, under `--request-timeout`.
    pub async fn ask<T>(&self, request: impl Future<Output = kube::Result<T>>) -> Result<T> {
        let late = || anyhow!("the API server did not answer in {}", duration::format(self.request_timeout));
        Ok(within(self.request_timeout, request).await.ok_or_else(late)??)
    }
}

/// As in kubectl, a limit of zero is none.
pub async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    if limit.is_zero() { Some(work.await) } else { tokio::time::timeout(limit, work).await.ok() }
}

/// A lock's name, bare or with its kind as kubectl prints it.
pub fn lock_name(text: &str) -> Result<String, String> {
    let kinds = ["dlock", "distributedlock", "distributedlocks"];
    match text.split_once('/') {
        Some((kind, name)) if kinds.contains(&kind.trim_end_matches(".zklock.dev")) => dns_name(name),
        _ => dns_name(text),
    }
}

/// Names go into URLs and selectors unescaped, so nothing else may pass.
fn dns_name(text: &str) -> Result<String, String> {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    if text.starts_with(plain) && text.chars().all(|c| plain(c) || c == '-' || c == '.') {
        return Ok(text.to_owned());
    }
    Err("a name has only lower-case letters, digits, '-' and '.', and starts with a letter or a digit".to_owned())
}

/// An error in one line, with the cure where the API server's refusal has a usual one.
pub fn explain(error: &anyhow::Error) -> String {
    let refusal = error.chain().find_map(|cause| match (cause.downcast_ref(), cause.downcast_ref()) {
        (Some(kube::Error::Api(status)), _) | (_, Some(watcher::Error::WatchError(status))) => Some(status),
        _ => None,
    });
    let Some(status) = refusal else {
        if error.chain().any(|cause| matches!(cause.downcast_ref(), Some(kube::Error::Service(_)))) {
            return format!("cannot reach the API server: {}; check --context and the kubeconfig", error.root_cause());
        }
        // kube's errors already quote their causes.
        let add = |text: String, cause: String| if text.contains(&cause) { text } else { format!("{text}: {cause}") };
        return error.chain().skip(1).map(ToString::to_string).fold(error.to_string(), add);
    };
    match status.code {
        403 => format!("{}; ask for the zklock chart's view role to look, or its edit role to change", status.message),
        404 if !status.message.contains("distributedlocks") => {
            "this cluster has no DistributedLock resource: install the zklock chart, or check --context".to_owned()
        }
        404 => format!("{}; `kubectl zklock status -A` lists the locks", status.message),
        _ => status.message.clone(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lock_may_be_named_with_its_kind_but_never_with_a_path() {
        for text in ["job", "dlock/job", "distributedlock.zklock.dev/job"] {
            assert_eq!(lock_name(text).as_deref(), Ok("job"));
        }
        for text in ["", "..", "pod/job", "job/status", "dlock/../x", "job?watch=1", "a,b"] {
            assert!(lock_name(text).is_err(), "{text}");
        }
    }
}
