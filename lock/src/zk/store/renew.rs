//! Replacing a root whose data has gone back in time.
//!
//! ```text
//!  mark_stale ─► vacate ─► discard ─► replace_root ─► settle, for each lock that was carried over
//! ```
//!
//! Each step can be repeated, and the mark goes only with the root. So whoever finds the work half done finishes it.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{Instant, sleep};
use zookeeper_client::{Acl, Acls, CreateMode, Error, OneshotWatcher};

use super::retire::Contenders;
use super::{Applied, Author, Store, Stored, dirs};
use crate::path::{ROOT, parent};
use crate::zk::acls;
use crate::zk::errors::{failed, found};
use crate::{Definition, Epoch, LockPath, Phase, Problem, Reason};

/// The data of a root that is to be replaced. Any other root has none.
pub(super) const STALE: &[u8] = br#"{"stale":true}"#;
/// The most locks that can be carried over, since a transaction is limited to 1 MiB.
pub const MAX_CARRIED: usize = 400;
const DRAIN_POLL: Duration = Duration::from_millis(200);

/// The root as it was read.
#[derive(Clone, Copy, Debug)]
pub struct RootState {
    /// When it was made.
    pub epoch: Epoch,
    /// Whether an install has found its data to be old.
    pub is_stale: bool,
}

impl Store {
    /// None while there is no root. The watch fires when it is marked or deleted.
    pub async fn watch_root(&self) -> Result<Option<(RootState, OneshotWatcher)>, Problem> {
        let root = found(self.client.get_and_watch_data(ROOT).await).map_err(failed(ROOT))?;
        Ok(root.map(|(data, stat, watcher)| {
            let epoch = Epoch { ctime_ms: stat.ctime, czxid: stat.czxid };
            (RootState { epoch, is_stale: data == STALE }, watcher)
        }))
    }

    /// Tells all who write definitions that no lock may be opened under this root again.
    pub async fn mark_stale(&self, epoch: Epoch) -> Result<(), Problem> {
        self.require_root(epoch).await?;
        self.client.set_data(ROOT, STALE, None).await.map(drop).map_err(failed(ROOT))
    }

    /// Closes the locks at once, and then leaves nothing under their definitions. One that fails does not stop the rest.
    ///
    /// Contenders get their lock's session timeout to leave. Then their znodes are deleted, as a loss of data would,
    /// which is safe only because these locks next open under a root that has settled.
    pub async fn vacate(&self, epoch: Epoch, locks: &[LockPath]) -> Result<(), Problem> {
        self.require_root(epoch).await?;
        join_all(locks.iter().map(|lock| self.vacate_one(epoch, lock))).await.into_iter().collect()
    }

    async fn vacate_one(&self, epoch: Epoch, lock: &LockPath) -> Result<(), Problem> {
        if let Some(Stored { definition: Ok(definition), version, .. }) = self.read(lock).await? {
            if definition.phase == Phase::Open {
                self.write(lock, &Definition { phase: Phase::Settling, ..definition.clone() }, version).await?;
            }
            let deadline = Instant::now() + definition.session_timeout;
            while Instant::now() < deadline {
                self.require_root(epoch).await?;
                if !self.contends_on_shared_path(lock, &definition).await?
                    && self.clear(lock, Contenders::Spare).await?
                {
                    return Ok(());
                }
                sleep(DRAIN_POLL).await;
            }
        }
        self.require_root(epoch).await?;
        self.clear(lock, Contenders::Evict).await.map(drop)
    }

    /// Deletes the definitions of vacated locks, and the namespaces that this leaves empty.
    pub async fn discard(&self, locks: &[LockPath]) -> Result<(), Problem> {
        let delete = async |lock: &LockPath| {
            found(self.client.delete(lock.definition(), None).await).map_err(failed(lock.definition()))?;
            self.prune(lock.namespace()).await
        };
        join_all(locks.iter().map(delete)).await.into_iter().collect()
    }

    /// In one transaction, puts a new root in the place of one that has only witnesses and the vacated locks `carried`.
    /// The root and those locks keep their ACLs, and an author keeps its witness.
    pub async fn replace_root(
        &self,
        epoch: Epoch,
        carried: &[LockPath],
        author: Option<&Author>,
    ) -> Result<(), Problem> {
        let mut old = Vec::new();
        let mut new = vec![(ROOT.to_owned(), Vec::new(), self.acl(ROOT).await?)];
        new.extend(author.map(|by| (by.witness_path(), by.witness_data(), acls::to_client(&by.policy.root()))));
        for namespace in carried.iter().map(|lock| parent(lock.definition())).collect::<BTreeSet<_>>() {
            new.push((namespace.into(), Vec::new(), self.acl(namespace).await?));
        }
        for lock in carried {
            let Some(Stored { definition, version, .. }) = self.read(lock).await? else { continue };
            let closed = Definition { phase: Phase::Settling, ..definition? };
            let acl = self.acl(lock.definition()).await?;
            old.push((lock.definition().to_owned(), Some(version)));
            new.push((lock.definition().into(), closed.encode(), acl.clone()));
            new.extend(dirs(lock).map(|dir| (dir, Vec::new(), acl.clone())));
        }
        old.extend(self.children(ROOT).await?.iter().map(|child| (format!("{ROOT}/{child}"), None)));
        old.push((ROOT.into(), None));

        self.require_root(epoch).await?;
        let replace = async {
            let mut writer = self.client.new_multi_writer();
            for (path, version) in &old {
                writer.add_delete(path, *version)?;
            }
            for (path, data, acl) in &new {
                writer.add_create(path, data, &CreateMode::Persistent.with_acls(Acls::new(acl)))?;
            }
            writer.commit().await.map(drop).map_err(Error::from)
        };
        replace.await.map_err(failed(ROOT))
    }

    /// Opens a lock that is `Settling`, as [`Store::apply`] would, and changes nothing else of it.
    pub async fn settle(&self, lock: &LockPath) -> Result<Applied, Problem> {
        let Some(epoch) = self.usable_epoch().await? else { return Ok(Applied::Ready) };
        match self.read(lock).await? {
            Some(Stored { definition: Ok(closed), version, .. }) if closed.phase == Phase::Settling => {
                self.open_once_settled(lock, epoch, &Definition { phase: Phase::Open, ..closed }, version).await
            }
            _ => Ok(Applied::Ready),
        }
    }

    /// Another install may have replaced the root, and what is under the new one must be left alone.
    async fn require_root(&self, epoch: Epoch) -> Result<(), Problem> {
        if self.epoch().await? == Some(epoch) {
            return Ok(());
        }
        Err(Reason::ZooKeeperError.because(format!("{ROOT} was replaced meanwhile: try again")))
    }

    /// The server hides digests from a client without the admin right, and such an ACL cannot be copied.
    async fn acl(&self, path: &str) -> Result<Vec<Acl>, Problem> {
        let (acl, _) = self.client.get_acl(path).await.map_err(failed(path))?;
        if acl.iter().any(|entry| entry.scheme() == "digest" && entry.id().ends_with(":x")) {
            return Err(failed(path)(Error::NoAuth));
        }
        Ok(acl)
    }
}
