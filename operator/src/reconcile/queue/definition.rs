//! Brings one lock's definition in ZooKeeper in line with its resource, or with having none.

use std::time::Duration;

use zklock_lock::zk::{Applied, Store};
use zklock_lock::{Definition, Handover, LockPath, Phase, Problem, Reason};

use super::plan::{forbidden_path, translate};
use crate::reconcile::context::Context;
use crate::reconcile::session::Session;
use crate::reconcile::watched::resource::Resource;
use crate::reconcile::watched::view::Cause;

/// Keyed holders and interop paths are in no snapshot, so the end of a drain is polled for.
const DRAIN_POLL: Duration = Duration::from_millis(500);

/// What became of a definition.
#[derive(Default)]
pub struct SyncOutcome {
    /// Why the lock cannot be used.
    pub not_ready: Option<Cause>,
    /// When to sync again, even if nothing is seen to change.
    pub recheck_after: Option<Duration>,
}

/// `stored` is the definition as just read. A `handover` of `None` keeps the one that it has.
pub async fn sync(
    context: &Context,
    session: &Session,
    lock: &LockPath,
    resource: Option<&Resource>,
    stored: Option<&Definition>,
    handover: Option<Handover>,
) -> Result<SyncOutcome, Problem> {
    let (store, root) = (&session.store, &session.root);
    let ours = stored.filter(|stored| stored.owner == Some(root.owner()));
    let Some(resource) = resource else {
        // `history` carries the locks of `zklock define` over to a new root, and nobody else would open them there.
        if stored.is_some_and(|stored| stored.owner.is_none() && stored.phase == Phase::Settling)
            && let Applied::Settling(left) = store.settle(lock).await?
        {
            return Ok(SyncOutcome { recheck_after: Some(left), ..SyncOutcome::default() });
        }
        return Ok(SyncOutcome { not_ready: None, recheck_after: retire(store, lock, ours).await? });
    };

    if let Some(refusal) = context.identities.namespaces.refusal(lock.namespace()) {
        let cause = Cause::new("NamespaceNotAllowed", refusal);
        return Ok(SyncOutcome { not_ready: Some(cause), recheck_after: retire(store, lock, ours).await? });
    }

    let spec = resource.spec.as_ref().map_err(|error| Cause::new("InvalidSpec", format!("{error}: mend the spec")));
    let wanted = spec.and_then(translate);
    if let Some(cause) = wanted.as_ref().ok().and_then(|wanted| forbidden_path(&context.prefixes, lock, wanted)) {
        return Ok(SyncOutcome { not_ready: Some(cause), recheck_after: retire(store, lock, ours).await? });
    }
    let is_of_earlier_lock =
        ours.is_some_and(|ours| ours.uid.as_ref() != Some(&resource.uid) || ours.phase == Phase::Retired);
    let stored_handover = if is_of_earlier_lock { None } else { ours.and_then(|ours| ours.handover) };
    if is_of_earlier_lock && !store.retire(lock).await? {
        return Ok(draining());
    }
    let wanted = match wanted {
        Ok(wanted) => Definition {
            owner: Some(root.owner()),
            uid: Some(resource.uid.clone()),
            handover: handover.or(stored_handover),
            ..wanted
        },
        // Holders keep the lock as it last was.
        Err(cause) => return Ok(SyncOutcome { not_ready: Some(cause), recheck_after: None }),
    };

    session.attested.remember(&context.identities.credential).await?;
    let recheck_after = match store.apply(lock, &wanted, &root.acl_policy(lock.namespace())).await? {
        Applied::Draining => return Ok(draining()),
        Applied::Settling(left) => Some(left),
        Applied::Ready => None,
    };
    let granted_timeout = session.granted_timeout(&context.ensemble, wanted.session_timeout).await?;
    let mut problem = wanted.refuses_timeout(granted_timeout);
    if problem.is_none() && recheck_after.is_some() {
        problem = Definition { phase: Phase::Settling, ..wanted }.closed();
    }
    Ok(SyncOutcome { not_ready: problem.map(Cause::from), recheck_after })
}

/// Retires only what this install wrote: `zklock define` and other clusters may share the ensemble. Returns when to
/// try again, if contenders are left.
async fn retire(store: &Store, lock: &LockPath, ours: Option<&Definition>) -> Result<Option<Duration>, Problem> {
    if ours.is_none() {
        return Ok(None);
    }
    if !store.retire(lock).await? {
        return Ok(Some(DRAIN_POLL));
    }
    tracing::info!(%lock, "removed the definition");
    store.prune(lock.namespace()).await?;
    Ok(None)
}

fn draining() -> SyncOutcome {
    let problem =
        Reason::Retired.because("an earlier lock of this name still has contenders: this one opens once they leave");
    SyncOutcome { not_ready: Some(problem.into()), recheck_after: Some(DRAIN_POLL) }
}
