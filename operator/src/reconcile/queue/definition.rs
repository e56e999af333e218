//! Brings one lock's definition in ZooKeeper in line with its resource, or with having none.

use std::time::Duration;

use zklock_lock::zk::{Applied, Store};
use zklock_lock::{Definition, Handover, LockPath, Phase, Problem, Reason, duration};

use super::plan::{forbidden_path, translate};
use crate::reconcile::context::Context;
use crate::reconcile::session::Session;
use crate::reconcile::watched::objects::LockObjects;
use crate::reconcile::watched::resource::Resource;
use crate::reconcile::watched::view::Cause;

/// Keyed holders and interop paths are in no snapshot, so the end of a drain is polled for.
const DRAIN_POLL: Duration = Duration::from_millis(500);
/// A pod with no label is in no watch, so the end of a move is polled for too.
const MOVE_POLL: Duration = Duration::from_secs(1);

/// What became of a definition.
#[derive(Default)]
pub struct SyncOutcome {
    /// Why the lock cannot be used.
    pub not_ready: Option<Cause>,
    /// Why the definition is not all that the spec asks for, though the lock can be used.
    pub shortfall: Option<Cause>,
    /// The definition's session timeout, if the servers grant it.
    pub session_timeout: Option<Duration>,
    /// Some pod may hold the lock on another ensemble.
    pub is_out_of_sight: bool,
    /// When to sync again, even if nothing is seen to change.
    pub recheck_after: Option<Duration>,
}

impl SyncOutcome {
    pub fn unusable(cause: Cause, recheck_after: Option<Duration>) -> SyncOutcome {
        SyncOutcome { not_ready: Some(cause), recheck_after, ..SyncOutcome::default() }
    }
}

/// `stored` is the definition as just read. A `handover` of `None` keeps the one that it has.
pub async fn sync(
    context: &Context,
    session: &Session,
    objects: &LockObjects,
    resource: Option<&Resource>,
    stored: Option<&Definition>,
    handover: Option<Handover>,
) -> Result<SyncOutcome, Problem> {
    let (lock, store, root) = (&objects.lock, &session.store, &session.root);
    let ours = stored.filter(|stored| stored.owner == Some(root.owner()));
    let Some(resource) = resource else {
        // `history` carries the locks of `zklock define` over to a new root, and nobody else would open them there.
        if stored.is_some_and(|stored| stored.owner.is_none() && stored.phase == Phase::Settling)
            && let Applied::Settling(left) = store.settle(lock).await?
        {
            return Ok(SyncOutcome { recheck_after: Some(left), ..SyncOutcome::default() });
        }
        return Ok(SyncOutcome { recheck_after: retire(store, lock, ours).await?, ..SyncOutcome::default() });
    };

    if let Some(refusal) = context.identities.namespaces.refusal(lock.namespace()) {
        let cause = Cause::new("NamespaceNotAllowed", refusal);
        return Ok(SyncOutcome::unusable(cause, retire(store, lock, ours).await?));
    }

    let spec = resource.spec.as_ref().map_err(|error| Cause::new("InvalidSpec", format!("{error}: mend the spec")));
    let wanted = spec.and_then(translate);
    if let Some(cause) = wanted.as_ref().ok().and_then(|wanted| forbidden_path(&context.prefixes, lock, wanted)) {
        return Ok(SyncOutcome::unusable(cause, retire(store, lock, ours).await?));
    }
    let is_of_earlier_lock =
        ours.is_some_and(|ours| ours.uid.as_ref() != Some(&resource.uid) || ours.phase == Phase::Retired);
    let current = ours.filter(|_| !is_of_earlier_lock);
    if is_of_earlier_lock && !store.retire(lock).await? {
        return Ok(draining());
    }
    let mut wanted = match wanted {
        Ok(wanted) => Definition {
            owner: Some(root.owner()),
            uid: Some(resource.uid.clone()),
            handover: handover.or(current.and_then(|current| current.handover)),
            ..wanted
        },
        // Holders keep the lock as it last was.
        Err(cause) => return Ok(SyncOutcome::unusable(cause, None)),
    };
    // An open lock is left alone, so that new names for the same servers disturb no holder.
    if current.is_none_or(|current| current.phase != Phase::Open)
        && let Some(cause) = context.other_ensembles.objection(session.epoch, lock.namespace()).await
    {
        return Ok(SyncOutcome { is_out_of_sight: true, ..SyncOutcome::unusable(cause, Some(MOVE_POLL)) });
    }
    // The status outlasts a loss of ZooKeeper's data.
    let earlier_timeouts = [current.map(|current| current.session_timeout), objects.status.borrow().session_timeout()];
    let shortfall = keep_good_timeout(context, session, &mut wanted, earlier_timeouts).await?;

    session.attested.remember(&context.identities.credential).await?;
    let recheck_after = match store.apply(lock, &wanted, &root.acl_policy(lock.namespace())).await? {
        Applied::Draining => return Ok(draining()),
        Applied::Settling(left) => Some(left),
        Applied::Ready => None,
    };
    let granted_timeout = session.granted_timeout(&context.ensemble, wanted.session_timeout).await?;
    let mut problem = wanted.refuses_timeout(granted_timeout);
    let session_timeout = problem.is_none().then_some(granted_timeout);
    if problem.is_none() && recheck_after.is_some() {
        problem = Definition { phase: Phase::Settling, ..wanted }.closed();
    }
    let not_ready = problem.map(Cause::from);
    Ok(SyncOutcome { not_ready, shortfall, session_timeout, is_out_of_sight: false, recheck_after })
}

/// If the servers do not grant the timeout of `wanted`, gives it the first of `earlier` that they do, and says so.
async fn keep_good_timeout(
    context: &Context,
    session: &Session,
    wanted: &mut Definition,
    earlier: [Option<Duration>; 2],
) -> Result<Option<Cause>, Problem> {
    let asked = wanted.session_timeout;
    let granted = |timeout| session.granted_timeout(&context.ensemble, timeout);
    for timeout in earlier.into_iter().flatten().filter(|timeout| *timeout != asked) {
        let Some(refusal) = wanted.refuses_timeout(granted(asked).await?) else { break };
        if granted(timeout).await? == timeout {
            wanted.session_timeout = timeout;
            let kept = duration::format(timeout);
            let message =
                format!("{}. Until then the lock works on with its last good timeout, {kept}", refusal.message);
            return Ok(Some(refusal.reason.because(message).into()));
        }
    }
    Ok(None)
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
    SyncOutcome::unusable(problem.into(), Some(DRAIN_POLL))
}
