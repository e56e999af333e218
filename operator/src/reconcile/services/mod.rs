//! Points each Service that has the lock label, and no selector of the user's, at the lock's holder.
//!
//! Every contending pod is labelled with its own UID beforehand, and the selector names one UID. So a handover is one
//! write, which can never select two pods, nor a later pod of the same name.
//!
//! ```text
//!                   ┌─ follows a lock ─► LockObjects ─┬─► sync ───────► the selector
//!  watch ─► index ──┤                                 └─► uid_labels ─► the pods' labels
//!                   └─ stops ──────────► removal ─► takes back what was written
//! ```
//!
//! What to write is decided without I/O, in `plan` and `watched::service`. `events` says why a Service
//! selects no holder.

mod events;
mod index;
mod plan;
pub mod removal;
mod sync;
mod uid_labels;

pub use index::ServiceIndex;

use super::context::Context;
use super::watched::objects::LockObjects;
use super::watched::view::Views;

/// One lock's loops, which never end.
pub async fn run(context: &Context, objects: &LockObjects, views: Views) {
    tokio::join!(
        sync::run(context, objects, views.clone()),
        uid_labels::run(context, objects, views.clone()),
        events::warn_of_missing_lock(context, objects, views),
    );
}
