//! Looking after the bundled ensemble: its mutual TLS, its claims and rollouts, and the upkeep of each server.

mod claims;
mod rollout;
pub mod tls;
pub mod upkeep;

use kube::{Api, Client};

/// The leader's loops for the StatefulSet of this name, if there is one.
pub(crate) async fn tend(client: Client, namespace: String, statefulset: Option<String>) {
    let Some(statefulset) = statefulset else { return };
    let (sets, pods) = (Api::namespaced(client.clone(), &namespace), Api::namespaced(client.clone(), &namespace));
    tokio::join!(
        claims::mark(Api::namespaced(client, &namespace), &statefulset),
        rollout::unblock(sets, pods, &statefulset),
    );
}
