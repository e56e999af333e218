//! When a holder's role may show, if its command starts only with the grant.
//!
//! Such a pod is Ready as a standby, and the kubelet takes several probes to see that its command is still starting. So
//! the role waits until the holder says in its znode that it is ready, or until the kubelet itself keeps traffic away.

use std::future::pending;

use futures::future::join_all;
use tokio::sync::watch;
use tokio::time::sleep;
use zklock_lock::zk::ready::{self, Announcement};

use crate::cluster::api::Retry;
use crate::reconcile::session::SessionStatus;
use crate::reconcile::watched::objects::LockObjects;
use crate::reconcile::watched::pods::Pods;
use crate::reconcile::watched::progress::{Progress, STATUS_LAG};
use crate::reconcile::watched::view::{View, Views};

/// Keeps [`Pods::progress`] up to date.
pub async fn run(objects: &LockObjects, mut views: Views, session_status: watch::Receiver<SessionStatus>) {
    let mut pods = objects.pods.subscribe();
    loop {
        let followed = awaited(&pods.borrow_and_update(), views.borrow_and_update().as_ref());
        objects.pods.send_if_modified(|pods| {
            pods.progress.retain(|path, _| followed.contains(path));
            false
        });
        let follow_all = async {
            join_all(followed.iter().map(|path| follow(objects, path, session_status.clone()))).await;
            pending().await
        };
        let outdated = async {
            while awaited(&pods.borrow_and_update(), views.borrow_and_update().as_ref()) == followed {
                tokio::select! { _ = views.changed() => {}, _ = pods.changed() => {} }
            }
        };
        tokio::select! { () = follow_all => {}, () = outdated => {} }
    }
}

/// The znodes of the holders that will say when they are ready.
fn awaited(pods: &Pods, view: Option<&View>) -> Vec<String> {
    let Some(view) = view.filter(|view| view.holders_announce) else { return vec![] };
    let is_wrapped = |uid: &str| pods.get(uid).is_some_and(|pod| pod.wrapped.is_some());
    let holders = view.snapshot.iter().flat_map(|snapshot| &snapshot.holders);
    holders.filter(|holder| holder.uid.as_deref().is_some_and(is_wrapped)).map(|holder| holder.path.clone()).collect()
}

/// Ends once the holder is ready, or its znode has gone.
async fn follow(objects: &LockObjects, path: &str, mut session_status: watch::Receiver<SessionStatus>) {
    let progress = || objects.pods.borrow().progress.get(path).copied();
    let set = |progress| objects.pods.send_modify(|pods| _ = pods.progress.insert(path.to_owned(), progress));
    let mut retry = Retry::default();
    while progress() != Some(Progress::Ready) {
        let SessionStatus::Connected(session) = session_status.borrow_and_update().clone() else {
            let _ = session_status.changed().await;
            continue;
        };
        match ready::watch(session.store.client(), path).await {
            Ok(Announcement::Ready) => set(Progress::Ready),
            Ok(Announcement::Never) => return,
            Ok(Announcement::NotYet(watcher)) => {
                let grow_old = async {
                    if progress() != Some(Progress::Starting) {
                        set(Progress::JustGranted);
                        sleep(STATUS_LAG).await;
                        set(Progress::Starting);
                    }
                    pending().await
                };
                tokio::select! { _ = watcher.changed() => {}, () = grow_old => {} }
            }
            Err(problem) => sleep(retry.failed(&format!("read whether {path} is ready"), &problem)).await,
        }
    }
}
