//! Writing, retiring and listing definitions.

use std::sync::Mutex;
use std::time::Duration;

use zookeeper_client::{Acls, Client, CreateMode, Error, Stat};

use super::{acls, failed, found};
use crate::acl::{self, Guard};
use crate::node::NodeId;
use crate::path::{ROOT, parent};
use crate::queue::Queue;
use crate::{Definition, Epoch, LockPath, Phase, Problem, Reason, Time, definition};

/// Each step is conditional on what it read, so a writer that races another fails with `ZooKeeperError`: call it again.
pub struct Store {
    client: Client,
    /// The newest evidence of a root's age: which root, and its age at a moment of ours.
    age: Mutex<Option<(Epoch, Duration, Time)>>,
}

#[derive(Debug)]
pub struct Stored {
    pub definition: Result<Definition, Problem>,
    newer: bool,
    version: i32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Applied {
    Ready,
    /// Written, but closed until `apply` is called again after this long.
    Settling(Duration),
    /// Not written: an earlier lock of this name still has contenders. Call `apply` again.
    Draining,
}

impl Store {
    pub fn new(client: Client) -> Store {
        Store { client, age: Mutex::default() }
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Ends the session now, rather than leaving it to expire after the process has gone.
    pub async fn close(self) {
        let mut watcher = self.client.state_watcher();
        drop(self);
        let _ = tokio::time::timeout(Duration::from_secs(1), watcher.changed()).await;
    }

    /// None while there is no root.
    pub async fn epoch(&self) -> Result<Option<Epoch>, Problem> {
        let stat = self.client.check_stat(ROOT).await.map_err(failed(ROOT))?;
        Ok(stat.map(|stat| Epoch { ctime_ms: stat.ctime, czxid: stat.czxid }))
    }

    /// Makes the root and the chroot above it, if missing. Calling it early starts the root's settling time.
    pub async fn ensure_root(&self, guard: &Guard) -> Result<Epoch, Problem> {
        if let Some(epoch) = self.epoch().await? {
            return Ok(epoch);
        }
        if let (chroot, Ok(top)) = (self.client.path(), self.client.clone().chroot("/"))
            && chroot != "/"
        {
            acls::prepare(&top, chroot).await.map_err(failed(chroot))?;
        }
        acls::ensure(&self.client, ROOT, &guard.root()).await.map_err(failed(ROOT))?;
        self.epoch().await?.ok_or_else(|| failed(ROOT)(Error::NoNode))
    }

    pub async fn read(&self, lock: &LockPath) -> Result<Option<Stored>, Problem> {
        let node = found(self.client.get_data(lock.definition()).await).map_err(failed(lock.definition()))?;
        Ok(node.map(|(bytes, stat)| Stored {
            definition: Definition::decode(lock, &bytes),
            newer: definition::is_newer(&bytes),
            version: stat.version,
        }))
    }

    /// The names of the namespaces, or of the locks in one.
    pub async fn list(&self, namespace: Option<&str>) -> Result<Vec<String>, Problem> {
        self.children(&namespace.map_or(ROOT.into(), |namespace| format!("{ROOT}/{namespace}"))).await
    }

    async fn children(&self, path: &str) -> Result<Vec<String>, Problem> {
        Ok(found(self.client.list_children(path).await).map_err(failed(path))?.unwrap_or_default())
    }

    /// Makes the stored definition equal `wanted`, writing nothing if it does. A change of mode or interop is
    /// `ImmutableField`: `retire` the lock first. A retired or unreadable definition is replaced once nobody uses it.
    pub async fn apply(&self, lock: &LockPath, wanted: &Definition, guard: &Guard) -> Result<Applied, Problem> {
        wanted.check()?;
        let epoch = self.ensure_root(guard).await?;
        let mut next = Definition { acl: guard.contenders(), phase: Phase::Open, ..wanted.clone() };
        next.session_timeout = Duration::from_millis(next.session_timeout.as_millis() as u64);
        next.lock_delay = Duration::from_millis(next.lock_delay.as_millis() as u64);

        let current = match self.read(lock).await? {
            Some(Stored { definition: Ok(current), version, .. }) if current.phase != Phase::Retired => {
                check_change(lock, &current, &next)?;
                Some((current, version))
            }
            Some(_) if !self.retire(lock).await? => return Ok(Applied::Draining),
            _ => None,
        };
        let unsettled = || next.session_timeout.saturating_sub(self.root_age(epoch));
        let was_open = current.as_ref().is_some_and(|(current, _)| current.phase == Phase::Open);
        let phase = if was_open || unsettled().is_zero() { Phase::Open } else { Phase::Settling };
        let first = Definition { phase, ..next.clone() };

        if let Some(interop) = &next.interop {
            for dir in Queue::of(lock, &next, None).dirs() {
                // A path that only contenders may touch is theirs to make.
                match acls::prepare(&self.client, dir).await {
                    Ok(_) | Err(Error::NoAuth) => {}
                    Err(error) => return Err(failed(&interop.path)(error)),
                }
            }
        }
        let stat = match current {
            None => self.create(lock, &first, guard).await?,
            Some((current, version)) => {
                self.repair(lock, guard, current.acl != next.acl).await?;
                if current == next {
                    return Ok(Applied::Ready);
                }
                self.write(lock, &first, version).await?
            }
        };
        // Both times are the servers', so our own wall clock plays no part.
        let age = Duration::from_millis((stat.mtime - epoch.ctime_ms).max(0) as u64).max(self.root_age(epoch));
        *self.age.lock().expect("not poisoned") = Some((epoch, age, Time::now()));
        if phase == Phase::Settling {
            if !unsettled().is_zero() {
                return Ok(Applied::Settling(unsettled()));
            }
            self.write(lock, &next, stat.version).await?;
        }
        Ok(Applied::Ready)
    }

    fn root_age(&self, epoch: Epoch) -> Duration {
        match *self.age.lock().expect("not poisoned") {
            Some((root, age, at)) if root == epoch => age + (Time::now() - at),
            _ => Duration::ZERO,
        }
    }

    async fn write(&self, lock: &LockPath, definition: &Definition, version: i32) -> Result<Stat, Problem> {
        let path = lock.definition();
        self.client.set_data(path, &definition.encode(), Some(version)).await.map_err(failed(path))
    }

    async fn create(&self, lock: &LockPath, definition: &Definition, guard: &Guard) -> Result<Stat, Problem> {
        let (path, namespace) = (lock.definition(), parent(lock.definition()));
        let create = async {
            if self.client.check_stat(namespace).await?.is_none() {
                acls::ensure(&self.client, namespace, &guard.namespace()).await?;
            }
            let (outer, inner) = (acls::to_client(&guard.definition()), acls::to_client(&guard.contenders()));
            let mut writer = self.client.new_multi_writer();
            writer.add_create(path, &definition.encode(), &CreateMode::Persistent.with_acls(Acls::new(&outer)))?;
            for dir in dirs(lock) {
                writer.add_create(&dir, &[], &CreateMode::Persistent.with_acls(Acls::new(&inner)))?;
            }
            writer.commit().await?;
            self.client.check_stat(path).await?.ok_or(Error::NoNode)
        };
        create.await.map_err(failed(path))
    }

    /// Puts back directories that have gone, and ACLs that a new credential has outdated.
    async fn repair(&self, lock: &LockPath, guard: &Guard, new_acls: bool) -> Result<(), Problem> {
        let path = lock.definition();
        let present = self.children(path).await?;
        for dir in dirs(lock).iter().filter(|dir| !present.iter().any(|name| name == crate::path::base(dir))) {
            acls::ensure(&self.client, dir, &guard.contenders()).await.map_err(failed(dir))?;
        }
        if !new_acls {
            return Ok(());
        }
        let mut nodes: Vec<(String, Vec<acl::Entry>)> = dirs(lock).map(|dir| (dir, guard.contenders())).into();
        nodes.push((path.into(), guard.definition()));
        if matches!(guard, Guard::Tenant { .. }) {
            nodes.push((parent(path).into(), guard.namespace()));
        }
        for (node, acl) in nodes {
            self.client.set_acl(&node, &acls::to_client(&acl), None).await.map_err(failed(&node))?;
        }
        Ok(())
    }

    /// Tells the contenders to leave, and removes the lock if they have. Returns whether it is gone: call it until then.
    /// It never deletes a contender's node.
    pub async fn retire(&self, lock: &LockPath) -> Result<bool, Problem> {
        let Some(Stored { definition, newer, mut version }) = self.read(lock).await? else { return Ok(true) };
        match definition {
            Err(problem) if newer => return Err(problem),
            Err(_) => {}
            Ok(definition) => {
                // Contenders join on condition of the version that they read, so none joins after this write.
                if definition.phase != Phase::Retired {
                    version = self
                        .write(lock, &Definition { phase: Phase::Retired, ..definition.clone() }, version)
                        .await?
                        .version;
                }
                let queue = Queue::of(lock, &definition, None);
                let ours = |name: &String| NodeId::of(name).is_some_and(|id| id.lock == lock.fingerprint());
                for dir in queue.dirs().filter(|_| queue.shared) {
                    if self.children(dir).await?.iter().any(ours) {
                        return Ok(false);
                    }
                }
            }
        }
        if !self.clear(lock).await? {
            return Ok(false);
        }
        match self.client.delete(lock.definition(), Some(version)).await {
            Ok(()) | Err(Error::NoNode) => Ok(true),
            Err(Error::NotEmpty) => Ok(false),
            Err(error) => Err(failed(lock.definition())(error)),
        }
    }

    /// Deletes all that is under a retired lock, strays included, unless a contender is left.
    async fn clear(&self, lock: &LockPath) -> Result<bool, Problem> {
        let mut nodes = vec![lock.definition().to_owned()];
        let mut next = 0;
        while let Some(path) = nodes.get(next).cloned() {
            if let Some((children, stat)) = found(self.client.get_children(&path).await).map_err(failed(&path))? {
                if stat.ephemeral_owner != 0 && NodeId::of(crate::path::base(&path)).is_some() {
                    return Ok(false);
                }
                nodes.extend(children.iter().map(|child| format!("{path}/{child}")));
            }
            next += 1;
        }
        for path in nodes[1..].iter().rev() {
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

fn dirs(lock: &LockPath) -> [String; 3] {
    [lock.queue(), lock.keys(), lock.marks()]
}

fn check_change(lock: &LockPath, current: &Definition, next: &Definition) -> Result<(), Problem> {
    if current.owner.is_some() && current.owner != next.owner {
        return Err(Reason::OwnedElsewhere.because(format!(
            "{lock} belongs to another install of the operator: change its DistributedLock there, or use another name"
        )));
    }
    let interop = |definition: &Definition| match &definition.interop {
        Some(interop) => format!("{} ({:?})", interop.path, interop.recipe),
        None => "unset".into(),
    };
    let (field, is) = if current.mode != next.mode {
        ("mode", format!("{:?}", current.mode))
    } else if current.interop != next.interop {
        ("interop path and recipe", interop(current))
    } else {
        return Ok(());
    };
    Err(Reason::ImmutableField
        .because(format!("the {field} of {lock} is {is}, and is immutable: keep it, or use another name")))
}
