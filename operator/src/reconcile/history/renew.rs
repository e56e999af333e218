//! Closes the locks of old data, and replaces its root if that is possible and would help.

use k8s_openapi::jiff::Timestamp;
use zklock_lock::path::ROOT;
use zklock_lock::zk::{Author, MAX_CARRIED, RootState, Store, Survey};
use zklock_lock::{Problem, Reason};

use super::plan::Progress;

const SHOWN_PATHS: usize = 3;

pub fn under_way() -> Problem {
    Reason::StaleData.because(format!(
        "ZooKeeper's data is older than some that was used, so the operator is replacing {ROOT}: wait for that"
    ))
}

/// It may be cut short anywhere: the next session finds the data as far behind, or the root marked.
pub async fn run(store: &Store, author: &Author, root: RootState, progress: Progress) -> Result<(), Problem> {
    replace(store, author, root, progress).await.map_err(|problem| match problem.reason {
        Reason::AccessDenied => blocked(format!(
            "the operator may not replace {ROOT} ({}). Have someone who may delete {ROOT}",
            problem.message
        )),
        _ => problem,
    })
}

async fn replace(store: &Store, author: &Author, root: RootState, mut progress: Progress) -> Result<(), Problem> {
    let Survey { own, unowned, defunct, foreign } = store.survey(&author.owner).await?;
    let all = [&own[..], &unowned, &defunct].concat();
    // An install that has only just come to this root has no reason to think its data old for anyone else.
    let was_used = !own.is_empty() || progress.witnessed.is_some_and(|witnessed| witnessed.epoch() == root.epoch);
    if was_used || root.is_stale {
        let marked = if root.is_stale { Ok(()) } else { store.mark_stale(root.epoch).await };
        let vacated = store.vacate(root.epoch, &all).await;
        marked?;
        // Another install that shares the root waits for these to go.
        store.discard(&own).await?;
        vacated?;
    }

    if !foreign.is_empty() {
        let paths = foreign[..foreign.len().min(SHOWN_PATHS)].join(", ");
        return Err(blocked(format!(
            "{ROOT} has znodes that are not this install's, such as {paths}. Start the operator that owns them, delete \
             them, or give this install a chroot of its own"
        )));
    }
    if unowned.len() > MAX_CARRIED {
        return Err(blocked(format!(
            "more than {MAX_CARRIED} locks were made by `zklock define`, which is too many to carry over. Delete \
             {ROOT}, and define them again"
        )));
    }
    let witness = store.watch_witness(author).await?.map(|(witness, _)| witness);
    let now = store.write_witness(author, witness.as_ref()).await?;
    // The old data may have given out tokens too.
    progress.floor = progress.floor.max(root.epoch.token(now.mzxid));
    if !progress.allows_root_at(now.mtime) {
        let until = progress.first_second_for_root(now.mtime).and_then(|second| Timestamp::from_second(second).ok());
        return Err(blocked(format!(
            "by the servers' clock, a new {ROOT} would give lower tokens than earlier ones{}. Mend a clock that is \
             slow. If one was fast, wait, or see \"Letting tokens start lower\" in the manual",
            until.map(|until| format!(" until {until}")).unwrap_or_default()
        )));
    }

    store.vacate(root.epoch, &all).await?;
    store.discard(&defunct).await?;
    store.replace_root(root.epoch, &unowned, Some(author)).await
}

fn blocked(cause_and_cure: String) -> Problem {
    Reason::StaleData.because(format!(
        "ZooKeeper's data is older than some that was used, and the locks stay closed: {cause_and_cure}"
    ))
}
