//! Removing a lock, once its contenders have left.

use zookeeper_client::Error;

use super::{Store, Stored};
use crate::node::NodeId;
use crate::path::{ROOT, base};
use crate::queue::Queue;
use crate::zk::errors::{failed, found};
use crate::{Definition, LockPath, Phase, Problem};

/// What clearing a lock does about the znodes of its contenders.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Contenders {
    Spare,
    Evict,
}

impl Store {
    /// Tells the contenders to leave, and removes the lock if they have. Returns whether it is gone: call it until then.
    /// It never deletes a contender's znode.
    pub async fn retire(&self, lock: &LockPath) -> Result<bool, Problem> {
        let Some(Stored { definition, newer, mut version }) = self.read(lock).await? else { return Ok(true) };
        match definition {
            Err(problem) if newer => return Err(problem),
            Err(_) => {}
            Ok(definition) => {
                // Contenders join on condition of the version that they read, so none joins after this write.
                if definition.phase != Phase::Retired {
                    let retired = Definition { phase: Phase::Retired, ..definition.clone() };
                    version = self.write(lock, &retired, version).await?.version;
                }
                if self.contends_on_shared_path(lock, &definition).await? {
                    return Ok(false);
                }
            }
        }
        if !self.clear(lock, Contenders::Spare).await? {
            return Ok(false);
        }
        match self.client.delete(lock.definition(), Some(version)).await {
            Ok(()) | Err(Error::NoNode) => Ok(true),
            Err(Error::NotEmpty) => Ok(false),
            Err(error) => Err(failed(lock.definition())(error)),
        }
    }

    /// Whether any contender of this lock has a znode on the path that it shares with other programs.
    pub(super) async fn contends_on_shared_path(
        &self,
        lock: &LockPath,
        definition: &Definition,
    ) -> Result<bool, Problem> {
        let queue = Queue::of(lock, definition, None);
        if !queue.shared {
            return Ok(false);
        }
        let is_ours = |name: &String| NodeId::of(name).is_some_and(|id| id.lock == lock.fingerprint());
        for dir in queue.dirs() {
            if self.children(dir).await?.iter().any(is_ours) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Deletes all that is under a closed lock, strays included, or nothing if it has a contender to spare.
    pub(super) async fn clear(&self, lock: &LockPath, contenders: Contenders) -> Result<bool, Problem> {
        let mut znodes = vec![lock.definition().to_owned()];
        let mut next = 0;
        while let Some(path) = znodes.get(next).cloned() {
            if let Some((children, stat)) = found(self.client.get_children(&path).await).map_err(failed(&path))? {
                if contenders == Contenders::Spare && stat.ephemeral_owner != 0 && NodeId::of(base(&path)).is_some() {
                    return Ok(false);
                }
                znodes.extend(children.iter().map(|child| format!("{path}/{child}")));
            }
            next += 1;
        }
        for path in znodes[1..].iter().rev() {
            match self.client.delete(path, None).await {
                Ok(()) | Err(Error::NoNode) => {}
                Err(Error::NotEmpty) => return Ok(false),
                Err(error) => return Err(failed(path)(error)),
            }
        }
        Ok(true)
    }

    /// Removes a namespace's znode if it holds no lock.
    pub async fn prune(&self, namespace: &str) -> Result<(), Problem> {
        let path = format!("{ROOT}/{namespace}");
        match self.client.delete(&path, None).await {
            Ok(()) | Err(Error::NoNode | Error::NotEmpty) => Ok(()),
            Err(error) => Err(failed(&path)(error)),
        }
    }
}
