//! Keeps the identity Secret in every namespace that has a lock or a labelled pod.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::context::Context;
use crate::cluster::api::Retry;

/// How soon a namespace's Secret is put back, or takes up a rotated credential.
pub const PERIOD: Duration = Duration::from_secs(2);

/// The namespaces whose Secret could not be written. A terminating one is among them until it has gone.
pub type Failing = HashMap<String, Retry>;

/// One round over `namespaces`. It takes the failures of the last round, and returns its own.
pub async fn ensure_all(context: Arc<Context>, mut namespaces: BTreeSet<String>, mut failing: Failing) -> Failing {
    namespaces.extend(context.identities.to_withdraw());
    let mut still_failing = Failing::new();
    for namespace in namespaces {
        if let Err(error) = context.identities.ensure(&namespace).await {
            let mut retry = failing.remove(&namespace).unwrap_or_default();
            retry.failed(&format!("write the identity of namespace {namespace}"), &error);
            still_failing.insert(namespace, retry);
        }
    }
    still_failing
}
