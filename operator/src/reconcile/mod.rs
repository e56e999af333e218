//! The leader's work: it writes each lock's definition to ZooKeeper, and shows each lock's queue in Kubernetes.
//!
//! The `index` sorts what it watches by lock, and runs one task for each lock. That task has three loops, joined only by
//! channels that keep the latest value, so a slow API server never delays a definition and a status never delays a label.
//!
//! ```text
//!                                    ┌─ resource ─► lock_reconciler ◄─► ZooKeeper (session)
//!  watches ─► index ─► LockObjects ──┤                    │ View, to both loops below
//!                                    ├─ pods ─────► pod_sync ────► role label, gate, deletion cost
//!                                    └─ status ───► status_sync ─► status, Events
//! ```
//!
//! A fourth loop, `readiness`, tells `pod_sync` when a wrapped holder's command is ready for traffic. A fifth,
//! `trial`, keeps a new revision unready until it has run under the lock.
//! The loops of `services` point the lock's labelled Services at its holder.
//!
//! What to write is decided without I/O, in `roles`, `status`, `handover` and `placement`.

mod context;
mod events;
mod identity_sync;
mod index;
mod placement;
mod queue;
mod roles;
mod services;
mod session;
mod status;
mod trial;
mod watched;

use std::sync::Arc;

pub use context::Context;
pub use context::prefixes::Prefixes;
pub use roles::removal::remove_all_roles;
pub use services::clear_all_selectors;
use session::SessionStatus;
pub use status::plan::uninstalled as uninstalled_status;
use tokio::sync::watch;
pub use watched::resource::WatchedLock;

use crate::metrics::ActiveGauge;

/// Runs until it is dropped, which stops every task that it started.
pub async fn run(context: Arc<Context>) {
    let _leading = ActiveGauge::new(&context.metrics.leader);
    let (sender, session_status) = watch::channel(SessionStatus::connecting());
    tokio::join!(
        session::maintain(&context, sender),
        index::run(context.clone(), session_status),
        crate::ensemble::tls::drive(&context.identities),
        context.nodes.run(&context.client),
        roles::removal::watch_unlabelled_pods(&context)
    );
}
