//! The upgrade hook, which keeps `helm upgrade` from returning before the new mode is in force.

use std::time::{Duration, Instant};

use clap::Args;
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, ResourceExt};
use zklock_lock::duration;

use super::secret::{self, PROGRESS, Stored};
use super::state::Mode;
use crate::cluster::api::{self, Retry, call};

/// The flags of `zklock-operator wait-for-tls`.
#[derive(Args)]
pub struct Wait {
    /// The mode to wait for
    mode: Mode,
    /// The bundled ensemble's StatefulSet
    #[arg(long)]
    bundled_name: String,
    /// Its namespace
    #[arg(long)]
    namespace: String,
    /// Succeed after this long, even if the operator has yet to finish
    #[arg(long, value_parser = duration::parse)]
    at_most: Option<Duration>,
}

impl Wait {
    /// Returns once every server is in the mode, and logs the operator's progress meanwhile.
    pub async fn run(self) -> anyhow::Result<()> {
        let secrets = Api::<Secret>::namespaced(api::client().await?, &self.namespace);
        let mut retry = Retry::default();
        let mut logged = None;
        let began = Instant::now();
        while self.at_most.is_none_or(|at_most| began.elapsed() < at_most) {
            match call(secrets.get(&secret::name(&self.bundled_name))).await {
                Ok(found) if secret::is_in(&found, self.mode) => return Ok(()),
                Ok(found) if self.mode == Mode::Off && matches!(secret::read(&found), Stored::Nothing) => return Ok(()),
                Ok(found) => {
                    let progress = found.annotations().get(PROGRESS).cloned();
                    if progress != logged {
                        tracing::info!(progress, "waiting for the operator");
                        logged = progress;
                    }
                }
                Err(error) => _ = retry.failed("read the bundled ensemble's Secret", &error),
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        tracing::info!("the operator goes on with the change after the upgrade");
        Ok(())
    }
}
