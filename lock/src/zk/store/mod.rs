//! Reading, writing and listing definitions. `retire` removes them.
//!
//! The rest is for data that has gone back in time: `witness` shows it, `survey` finds what it holds, and `renew`
//! replaces it.

mod renew;
mod retire;
mod survey;
mod witness;

use std::sync::Mutex;
use std::time::Duration;

pub use renew::{MAX_CARRIED, RootState};
pub use survey::Survey;
pub use witness::{Author, Witness};
use zookeeper_client::{Acls, Client, CreateMode, Error, SessionState, Stat};

use super::acls;
use super::errors::{failed, found};
use crate::acl::{self, Policy};
use crate::path::{ROOT, base, parent};
use crate::queue::{Queue, SEMAPHORE_DIRS};
use crate::{Definition, Epoch, LockPath, Phase, Problem, Reason, Time, definition};

/// The definitions on one connection.
///
/// Each step is conditional on what it read, so a writer that races another fails with `ZooKeeperError`: call it again.
pub struct Store {
    client: Client,
    root_age: Mutex<Option<RootAge>>,
}

/// The root of this epoch had at least this age at this moment of ours.
#[derive(Clone, Copy)]
struct RootAge {
    epoch: Epoch,
    age: Duration,
    at: Time,
}

/// A definition as it was read.
#[derive(Debug)]
pub struct Stored {
    /// An error if it is malformed, or in a later format.
    pub definition: Result<Definition, Problem>,
    /// It is in a later format, and so must be left alone.
    newer: bool,
    version: i32,
}

/// How far [`Store::apply`] got.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Applied {
    /// Written and open.
    Ready,
    /// Written, but closed until `apply` is called again after this long.
    Settling(Duration),
    /// Not written: an earlier lock of this name still has contenders. Call `apply` again.
    Draining,
}

impl Store {
    /// Keep it for as long as its client is connected: it remembers how long the root has stood.
    pub fn new(client: Client) -> Store {
        Store { client, root_age: Mutex::default() }
    }

    /// The client that it was made with.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Once this is false, connect again and make a new store.
    pub fn is_connected(&self) -> bool {
        self.client.state() == SessionState::SyncConnected
    }

    /// Ends the session now, rather than leaving it to expire after the process has gone.
    pub async fn close(self) {
        let mut watcher = self.client.state_watcher();
        drop(self);
        let _ = tokio::time::timeout(Duration::from_secs(1), watcher.changed()).await;
    }

    /// A session may be on a server that lags. After this it sees all that was written before.
    pub async fn catch_up(&self) -> Result<(), Problem> {
        self.client.sync(ROOT).await.map_err(failed(ROOT))
    }

    /// None while there is no root.
    pub async fn epoch(&self) -> Result<Option<Epoch>, Problem> {
        let stat = self.client.check_stat(ROOT).await.map_err(failed(ROOT))?;
        Ok(stat.map(|stat| Epoch { ctime_ms: stat.ctime, czxid: stat.czxid }))
    }

    /// The same, but fails under a root that is marked as stale.
    async fn usable_epoch(&self) -> Result<Option<Epoch>, Problem> {
        let Some((data, stat)) = found(self.client.get_data(ROOT).await).map_err(failed(ROOT))? else {
            return Ok(None);
        };
        if data == renew::STALE {
            return Err(Reason::StaleData.because(format!(
                "an operator has found ZooKeeper's data to be old: wait until it has replaced {ROOT}, or delete that"
            )));
        }
        Ok(Some(Epoch { ctime_ms: stat.ctime, czxid: stat.czxid }))
    }

    /// Makes the root and the chroot above it, if missing. Calling it early starts the root's settling time.
    pub async fn ensure_root(&self, policy: &Policy) -> Result<Epoch, Problem> {
        if let Some(epoch) = self.usable_epoch().await? {
            return Ok(epoch);
        }
        if let (chroot, Ok(top)) = (self.client.path(), self.client.clone().chroot("/"))
            && chroot != "/"
        {
            acls::prepare(&top, chroot).await.map_err(failed(chroot))?;
        }
        acls::ensure(&self.client, ROOT, &policy.root()).await.map_err(failed(ROOT))?;
        self.epoch().await?.ok_or_else(|| failed(ROOT)(Error::NoNode))
    }

    /// None if the lock is not defined.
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
        match namespace {
            Some(namespace) => self.children(&format!("{ROOT}/{namespace}")).await,
            None => self.namespaces().await,
        }
    }

    async fn children(&self, path: &str) -> Result<Vec<String>, Problem> {
        Ok(found(self.client.list_children(path).await).map_err(failed(path))?.unwrap_or_default())
    }

    /// Makes the stored definition equal `wanted`, writing nothing if it does. A change of mode or interop is
    /// `ImmutableField`: `retire` the lock first. A retired or unreadable definition is replaced once nobody uses it.
    pub async fn apply(&self, lock: &LockPath, wanted: &Definition, policy: &Policy) -> Result<Applied, Problem> {
        wanted.check()?;
        let epoch = self.ensure_root(policy).await?;
        let open = Definition {
            acl: policy.contenders(),
            phase: Phase::Open,
            session_timeout: whole_millis(wanted.session_timeout),
            lock_delay: whole_millis(wanted.lock_delay),
            ..wanted.clone()
        };
        let current = match self.read(lock).await? {
            Some(Stored { definition: Ok(current), version, .. }) if current.phase != Phase::Retired => {
                check_change(lock, &current, &open)?;
                Some((current, version))
            }
            Some(_) if !self.retire(lock).await? => return Ok(Applied::Draining),
            _ => None,
        };
        let was_open = current.as_ref().is_some_and(|(current, _)| current.phase == Phase::Open);
        let phase = if was_open || self.time_to_settle(epoch, &open).is_zero() { Phase::Open } else { Phase::Settling };
        let next = Definition { phase, ..open.clone() };

        self.prepare_shared_path(lock, &next).await?;
        let version = match current {
            None => {
                let stat = self.create(lock, &next, policy).await?;
                self.note_servers_time(epoch, &stat);
                stat.version
            }
            Some((current, version)) => {
                self.repair(lock, policy, current.acl != next.acl).await?;
                if current == next {
                    version
                } else {
                    let stat = self.write(lock, &next, version).await?;
                    self.note_servers_time(epoch, &stat);
                    stat.version
                }
            }
        };
        if phase == Phase::Open {
            return Ok(Applied::Ready);
        }
        self.open_once_settled(lock, epoch, &open, version).await
    }

    /// Writes `open` over this version of a closed definition, if the root has stood for long enough.
    async fn open_once_settled(
        &self,
        lock: &LockPath,
        epoch: Epoch,
        open: &Definition,
        version: i32,
    ) -> Result<Applied, Problem> {
        if self.root_age(epoch).is_none() {
            // Only a write tells the servers' time. Writing the definition would wake all who watch it, so we write a
            // directory whose data nobody reads.
            let dir = lock.keys();
            let stat = self.client.set_data(&dir, &[], None).await.map_err(failed(&dir))?;
            self.note_servers_time(epoch, &stat);
        }
        let left = self.time_to_settle(epoch, open);
        if !left.is_zero() {
            return Ok(Applied::Settling(left));
        }
        self.write(lock, open, version).await?;
        Ok(Applied::Ready)
    }

    fn time_to_settle(&self, epoch: Epoch, definition: &Definition) -> Duration {
        definition.session_timeout.saturating_sub(self.root_age(epoch).unwrap_or_default())
    }

    /// How long the root has stood at least, if a write has told us.
    fn root_age(&self, epoch: Epoch) -> Option<Duration> {
        match *self.root_age.lock().expect("not poisoned") {
            Some(known) if known.epoch == epoch => Some(known.age + (Time::now() - known.at)),
            _ => None,
        }
    }

    /// Learns the root's age from a write that has just been made. Our own wall clock plays no part.
    fn note_servers_time(&self, epoch: Epoch, written: &Stat) {
        let by_the_servers = Duration::from_millis((written.mtime - epoch.ctime_ms).max(0) as u64);
        let age = by_the_servers.max(self.root_age(epoch).unwrap_or_default());
        *self.root_age.lock().expect("not poisoned") = Some(RootAge { epoch, age, at: Time::now() });
    }

    /// Makes the directories that a lock shares with other programs.
    async fn prepare_shared_path(&self, lock: &LockPath, definition: &Definition) -> Result<(), Problem> {
        let Some(interop) = &definition.interop else { return Ok(()) };
        let queue = Queue::of(lock, definition, None);
        if queue.mutex().is_none() {
            self.remove_unused_semaphore(&queue).await.map_err(failed(&interop.path))?;
        }
        for dir in queue.dirs() {
            // A path that only contenders may touch is theirs to make.
            match acls::prepare(&self.client, dir).await {
                Ok(_) | Err(Error::NoAuth) => {}
                Err(error) => return Err(failed(&interop.path)(error)),
            }
        }
        Ok(())
    }

    /// An earlier lock's directories outlast it, and contenders would take them for a sign of another recipe.
    async fn remove_unused_semaphore(&self, queue: &Queue) -> Result<(), Error> {
        let remove = async {
            let mut writer = self.client.new_multi_writer();
            for dir in SEMAPHORE_DIRS.map(|name| queue.child(name)) {
                if self.client.check_stat(&dir).await?.is_none_or(|stat| stat.num_children > 0) {
                    return Ok(());
                }
                writer.add_delete(&dir, None)?;
            }
            writer.commit().await.map(drop).map_err(Error::from)
        };
        match remove.await {
            Err(Error::NoNode | Error::NotEmpty | Error::NoAuth) => Ok(()),
            outcome => outcome,
        }
    }

    async fn write(&self, lock: &LockPath, definition: &Definition, version: i32) -> Result<Stat, Problem> {
        let path = lock.definition();
        self.client.set_data(path, &definition.encode(), Some(version)).await.map_err(failed(path))
    }

    async fn create(&self, lock: &LockPath, definition: &Definition, policy: &Policy) -> Result<Stat, Problem> {
        let (path, namespace) = (lock.definition(), parent(lock.definition()));
        let create = async {
            if self.client.check_stat(namespace).await?.is_none() {
                acls::ensure(&self.client, namespace, &policy.namespace()).await?;
            }
            let (outer, inner) = (acls::to_client(&policy.definition()), acls::to_client(&policy.contenders()));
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
    async fn repair(&self, lock: &LockPath, policy: &Policy, new_acls: bool) -> Result<(), Problem> {
        let path = lock.definition();
        let present = self.children(path).await?;
        for dir in dirs(lock).iter().filter(|dir| !present.iter().any(|name| name == base(dir))) {
            acls::ensure(&self.client, dir, &policy.contenders()).await.map_err(failed(dir))?;
        }
        if !new_acls {
            return Ok(());
        }
        let mut nodes: Vec<(String, Vec<acl::Entry>)> = dirs(lock).map(|dir| (dir, policy.contenders())).into();
        nodes.push((path.into(), policy.definition()));
        if matches!(policy, Policy::Tenant { .. }) {
            nodes.push((parent(path).into(), policy.namespace()));
        }
        for (node, acl) in nodes {
            self.client.set_acl(&node, &acls::to_client(&acl), None).await.map_err(failed(&node))?;
        }
        Ok(())
    }
}

/// Durations are stored in milliseconds.
fn whole_millis(duration: Duration) -> Duration {
    Duration::from_millis(duration.as_millis() as u64)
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
