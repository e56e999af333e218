//! Whose the znodes under the root are.

use futures::future::try_join_all;

use super::{Store, Stored, witness};
use crate::path::{ROOT, check_name};
use crate::{Definition, LockPath, Phase, Problem, Reason};

/// All that is under the root, apart from witnesses, as one install sees it.
#[derive(Debug, Default)]
pub struct Survey {
    /// The install's own locks.
    pub own: Vec<LockPath>,
    /// The locks that `zklock define` made.
    pub unowned: Vec<LockPath>,
    /// What is left of such locks that were deleted, and definitions that make no sense.
    pub defunct: Vec<LockPath>,
    /// The paths of the rest, which is another install's, in a later format, or unreadable.
    pub foreign: Vec<String>,
}

impl Store {
    /// Reads every definition, for the install `owner`.
    pub async fn survey(&self, owner: &str) -> Result<Survey, Problem> {
        let mut survey = Survey::default();
        let mut locks = Vec::new();
        let namespaces = self.namespaces().await?;
        let listings = namespaces.iter().map(async |namespace| unless_denied(self.list(Some(namespace)).await));
        for (namespace, names) in namespaces.iter().zip(try_join_all(listings).await?) {
            let Some(names) = names.filter(|_| check_name("namespace", namespace).is_ok()) else {
                survey.foreign.push(format!("{ROOT}/{namespace}"));
                continue;
            };
            for name in names {
                match LockPath::new(namespace, &name) {
                    Ok(lock) => locks.push(lock),
                    Err(_) => survey.foreign.push(format!("{ROOT}/{namespace}/{name}")),
                }
            }
        }
        let readings = try_join_all(locks.iter().map(async |lock| unless_denied(self.read(lock).await))).await?;
        for (lock, stored) in locks.into_iter().zip(readings) {
            match stored {
                Some(None) => {}
                Some(Some(Stored { definition: Ok(Definition { owner: None, phase, .. }), .. })) => match phase {
                    Phase::Retired => survey.defunct.push(lock),
                    Phase::Open | Phase::Settling => survey.unowned.push(lock),
                },
                Some(Some(Stored { definition: Ok(read), .. })) if read.owner.as_deref() == Some(owner) => {
                    survey.own.push(lock);
                }
                Some(Some(Stored { definition: Err(_), newer: false, .. })) => survey.defunct.push(lock),
                _ => survey.foreign.push(lock.definition().into()),
            }
        }
        survey.foreign.sort();
        Ok(survey)
    }

    /// The root's children, apart from witnesses.
    pub(super) async fn namespaces(&self) -> Result<Vec<String>, Problem> {
        let mut names = self.children(ROOT).await?;
        names.retain(|name| !name.starts_with(witness::PREFIX));
        Ok(names)
    }
}

fn unless_denied<T>(result: Result<T, Problem>) -> Result<Option<T>, Problem> {
    match result {
        Err(problem) if problem.reason == Reason::AccessDenied => Ok(None),
        other => other.map(Some),
    }
}
