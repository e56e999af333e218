//! Keeping the servers' volume claims out of backups, since a restore would bring old data back.
//!
//! The chart cannot label them: Kubernetes refuses any change to a StatefulSet's `volumeClaimTemplates`.

use std::time::Duration;

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::api::Patch;
use kube::{Api, ResourceExt};
use serde_json::json;

use crate::cluster::api::{self, Retry, call};

const PERIOD: Duration = Duration::from_secs(10);
const EXCLUDE: &str = "velero.io/exclude-from-backup";

pub(super) async fn mark(claims: Api<PersistentVolumeClaim>, statefulset: &str) {
    let mut retry = Retry::default();
    loop {
        match round(&claims, statefulset).await {
            Ok(()) => retry.succeeded(),
            Err(error) => _ = retry.failed("leave the bundled ensemble's volumes out of backups", &error),
        }
        tokio::time::sleep(PERIOD).await;
    }
}

/// A claim that has the label keeps its value, so a user may set it to `false`.
async fn round(claims: &Api<PersistentVolumeClaim>, statefulset: &str) -> Result<(), api::Error> {
    let patch = Patch::Merge(json!({"metadata": {"labels": {EXCLUDE: "true"}}}));
    for name in (0..3).map(|ordinal| format!("data-{statefulset}-{ordinal}")) {
        if call(claims.get_opt(&name)).await?.is_some_and(|claim| !claim.labels().contains_key(EXCLUDE)) {
            call(claims.patch(&name, &api::patching(), &patch)).await?;
        }
    }
    Ok(())
}
