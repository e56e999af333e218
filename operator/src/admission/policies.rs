//! Reads a namespace's LimitRanges and ResourceQuotas.
//!
//! They are listed for each pod and never cached, since a quota's usage changes with every pod, and a manifest often
//! makes them a moment before its first pod.

use std::time::Duration;

use anyhow::Context;
use k8s_openapi::api::core::v1::{LimitRange, ResourceQuota};
use kube::api::ListParams;
use kube::{Api, Client};

use crate::admission::inject::Policies;
use crate::cluster::api;

/// With the look-up of an entrypoint and the making of an identity, this stays within the webhook's timeout.
const PATIENCE: Duration = Duration::from_millis(1500);

pub async fn read(client: &Client, namespace: &str) -> anyhow::Result<Policies> {
    let limit_ranges = Api::<LimitRange>::namespaced(client.clone(), namespace);
    let quotas = Api::<ResourceQuota>::namespaced(client.clone(), namespace);
    let all = ListParams::default();
    let both = futures::future::try_join(api::call(limit_ranges.list(&all)), api::call(quotas.list(&all)));
    let (limit_ranges, quotas) = tokio::time::timeout(PATIENCE, both).await.context("the API server is slow")??;
    Ok(Policies { limit_ranges: limit_ranges.items, quotas: quotas.items })
}
