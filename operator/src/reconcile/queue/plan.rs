//! The definition that a resource asks for, and whether its namespace may have it. Pure.

use std::time::Duration;

use zklock_lock::{self as lock, Definition, LockPath, duration};

use crate::crd::{DistributedLockSpec, Mode, Recipe};
use crate::reconcile::context::prefixes::Prefixes;
use crate::reconcile::watched::view::Cause;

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

pub fn forbidden_path(prefixes: &Prefixes, lock: &LockPath, wanted: &Definition) -> Option<Cause> {
    let namespace = lock.namespace();
    let path = &wanted.interop.as_ref()?.path;
    if prefixes.allow(namespace, path) {
        return None;
    }
    let allowed: Vec<_> = prefixes.of(namespace).collect();
    let message = format!(
        "interop.path {path:?} is under none of the prefixes that namespace {namespace} may use, {allowed:?}: \
         use one of them, or have one added to the chart's interop prefixes"
    );
    Some(Cause::new("PathNotAllowed", message))
}
