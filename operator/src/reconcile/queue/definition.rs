//! Brings one lock's definition in ZooKeeper in line with its resource, or with having none.

use std::time::Duration;

use zklock_lock::zk::{Applied, Store};
use zklock_lock::{self as lock, Definition, Handover, LockPath, Phase, Problem, Reason, duration};

use crate::crd::{DistributedLockSpec, Mode, Recipe};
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

/// The definition that a spec asks for.
pub fn translate(spec: &DistributedLockSpec) -> Result<Definition, Cause> {
    let invalid = |message: String| Cause::new("InvalidSpec", message);
    let duration =
        |field: &str, text: &str| duration::parse(text).map_err(|error| invalid(format!("{field}: {error}")));
    let definition = Definition {
        mode: match spec.mode {
            Mode::Exclusive => lock::Mode::Exclusive,
            Mode::ReadWrite => lock::Mode::ReadWrite,
            Mode::Semaphore => lock::Mode::Semaphore,
        },
        permits: spec.permits.unwrap_or(1).try_into().unwrap_or(0),
        // ZooKeeper counts in milliseconds.
        session_timeout: Duration::from_millis(duration("sessionTimeout", &spec.session_timeout)?.as_millis() as u64),
        lock_delay: duration("lockDelay", &spec.lock_delay)?,
        suspend: spec.suspend,
        interop: spec.interop.as_ref().map(|interop| lock::Interop {
            path: interop.path.clone(),
            recipe: match interop.recipe {
                Recipe::Curator => lock::Recipe::Curator,
                Recipe::CuratorLeaderLatch => lock::Recipe::CuratorLeaderLatch,
                Recipe::Kazoo => lock::Recipe::Kazoo,
            },
        }),
        ..Definition::default()
    };
    definition.check().map_err(|problem| invalid(problem.message.into()))?;
    Ok(definition)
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
    let (store, root) = (&session.store, &context.identities.root);
    let ours = stored.filter(|stored| stored.owner == Some(root.owner()));
    let Some(resource) = resource else {
        return Ok(SyncOutcome { not_ready: None, recheck_after: retire(store, lock, ours).await? });
    };

    if let Some(refusal) = context.identities.namespaces.refusal(lock.namespace()) {
        let cause = Cause::new("NamespaceNotAllowed", refusal);
        return Ok(SyncOutcome { not_ready: Some(cause), recheck_after: retire(store, lock, ours).await? });
    }

    let spec = resource.spec.as_ref().map_err(|error| Cause::new("InvalidSpec", format!("{error}: mend the spec")));
    let wanted = spec.and_then(translate);
    if let Some(cause) = wanted.as_ref().ok().and_then(|wanted| forbidden_path(context, lock, wanted)) {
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

fn forbidden_path(context: &Context, lock: &LockPath, wanted: &Definition) -> Option<Cause> {
    let namespace = lock.namespace();
    let path = &wanted.interop.as_ref()?.path;
    if context.prefixes.allow(namespace, path) {
        return None;
    }
    let allowed: Vec<_> = context.prefixes.of(namespace).collect();
    let message = format!(
        "interop.path {path:?} is under none of the prefixes that namespace {namespace} may use, {allowed:?}: \
         use one of them, or have one added to the chart's interop prefixes"
    );
    Some(Cause::new("PathNotAllowed", message))
}
