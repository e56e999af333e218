//! Sorts the watched resources and pods by lock, and keeps one task running for each lock that needs one.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use kube::runtime::watcher::{Config, Event};
use kube::{Api, ResourceExt};
use tokio::sync::watch;
use tokio::task::{self, JoinSet};
use zklock_lock::{LockPath, Problem};

use super::keeper::Keeper;
use super::pod::{Pod, WatchedPod};
use super::resource::{Resource, StoredStatus, WatchedLock};
use super::session::{Link, Session};
use super::{Context, mirror, report};
use crate::api::{self, Retry};
use crate::names::LOCK;

/// How soon a namespace's Secret is put back, or takes up a rotated credential.
const IDENTITY_PERIOD: Duration = Duration::from_secs(2);

/// By UID.
pub type Pods = HashMap<String, Pod>;

/// What Kubernetes has under one lock's name.
pub struct Entry {
    pub lock: LockPath,
    pub resource: watch::Sender<Option<Arc<Resource>>>,
    pub status: watch::Sender<StoredStatus>,
    pub pods: watch::Sender<Pods>,
}

impl Entry {
    pub fn is_unused(&self) -> bool {
        self.resource.borrow().is_none() && self.pods.borrow().is_empty()
    }

    /// Ends when the last pod of a lock without a resource has gone.
    pub async fn unused(&self) {
        let _ = self.pods.subscribe().wait_for(|pods| pods.is_empty() && self.resource.borrow().is_none()).await;
    }
}

struct Table {
    context: Arc<Context>,
    link: watch::Receiver<Link>,
    entries: BTreeMap<LockPath, Arc<Entry>>,
    /// Each pod's lock, by UID.
    homes: HashMap<String, LockPath>,
    /// What a list in progress has brought so far.
    listed_locks: HashSet<LockPath>,
    listed_pods: HashSet<String>,
    /// Until both first lists are in, a missing resource or pod means nothing, and no task may act on it.
    synced: (bool, bool),
    unstarted: Vec<LockPath>,
    tasks: JoinSet<()>,
    task_locks: HashMap<task::Id, LockPath>,
}

pub async fn run(context: Arc<Context>, mut link: watch::Receiver<Link>) {
    let mut locks = api::watch(Api::<WatchedLock>::all(context.client.clone()), Config::default());
    let mut pods = api::watch(Api::<WatchedPod>::all(context.client.clone()), Config::default().labels(LOCK));
    let (mut sweep, mut identities) = (JoinSet::new(), JoinSet::new());
    let mut tick = tokio::time::interval(IDENTITY_PERIOD);
    let mut table = Table {
        context: context.clone(),
        link: link.clone(),
        entries: BTreeMap::new(),
        homes: HashMap::new(),
        listed_locks: HashSet::new(),
        listed_pods: HashSet::new(),
        synced: (false, false),
        unstarted: Vec::new(),
        tasks: JoinSet::new(),
        task_locks: HashMap::new(),
    };
    let mut failing = HashMap::new();
    loop {
        tokio::select! {
            Some(event) = locks.next() => table.on_lock(event),
            Some(event) = pods.next() => table.on_pod(event),
            Some(ended) = table.tasks.join_next_with_id() => {
                table.on_end(ended.map_or_else(|panic| panic.id(), |(id, ())| id));
            }
            Ok(()) = link.changed() => {
                sweep = JoinSet::new();
                if let Link::Up(session) = link.borrow().clone() {
                    sweep.spawn(stored_locks(session));
                }
            }
            // A task for each definition in ZooKeeper retires those whose resource went while no one was looking.
            Some(Ok(stored)) = sweep.join_next() => stored.into_iter().for_each(|lock| _ = table.entry(lock)),
            _ = tick.tick(), if identities.is_empty() => {
                identities.spawn(ensure_identities(context.clone(), table.namespaces(), std::mem::take(&mut failing)));
            }
            Some(ended) = identities.join_next() => failing = ended.unwrap_or_default(),
        }
        table.start_tasks();
    }
}

impl Table {
    fn entry(&mut self, lock: LockPath) -> &Entry {
        self.entries.entry(lock).or_insert_with_key(|lock| {
            self.unstarted.push(lock.clone());
            let (resource, status, pods) = Default::default();
            Arc::new(Entry { lock: lock.clone(), resource, status, pods })
        })
    }

    fn namespaces(&self) -> BTreeSet<String> {
        let used = self.entries.values().filter(|entry| !entry.is_unused());
        used.map(|entry| entry.lock.namespace()).collect::<BTreeSet<_>>().into_iter().map(String::from).collect()
    }

    fn on_lock(&mut self, event: Event<WatchedLock>) {
        let path = |lock: &WatchedLock| LockPath::new(&lock.namespace()?, &lock.name_any()).ok();
        let listing = matches!(event, Event::InitApply(_));
        match event {
            Event::Init => self.listed_locks.clear(),
            Event::InitApply(lock) | Event::Apply(lock) => {
                let Some(path) = path(&lock) else {
                    return tracing::warn!(name = lock.name_any(), "ignoring a lock whose name is too long");
                };
                self.listed_locks.extend(listing.then(|| path.clone()));
                let (entry, version, resource) = (self.entry(path), api::version(&lock), lock.resource());
                // The answer to our own write may have overtaken this event.
                if listing || version > entry.status.borrow().version {
                    entry.status.send_replace(StoredStatus { version, status: lock.status() });
                }
                if entry.resource.borrow().as_deref() != Some(&resource) {
                    entry.resource.send_replace(Some(Arc::new(resource)));
                }
            }
            Event::Delete(lock) => path(&lock).and_then(|path| self.entries.get(&path)).into_iter().for_each(forget),
            Event::InitDone => {
                let listed = std::mem::take(&mut self.listed_locks);
                self.entries.values().filter(|entry| !listed.contains(&entry.lock)).for_each(forget);
                self.synced.0 = true;
            }
        }
    }

    fn on_pod(&mut self, event: Event<WatchedPod>) {
        let listing = matches!(event, Event::InitApply(_));
        match event {
            Event::Init => self.listed_pods.clear(),
            Event::InitApply(pod) | Event::Apply(pod) => {
                let (uid, lock) = (pod.uid().unwrap_or_default(), pod.lock());
                if self.homes.get(&uid) != lock.as_ref() {
                    self.remove_pod(&uid);
                }
                let Some(lock) = lock else { return };
                self.listed_pods.extend(listing.then(|| uid.clone()));
                self.homes.insert(uid.clone(), lock.clone());
                let pod = pod.slim();
                self.entry(lock).pods.send_if_modified(|pods| {
                    let known = pods.get(&uid);
                    let newer = listing || known.is_none_or(|known| pod.version > known.version);
                    let doubtful = known.is_some_and(|known| known.doubtful);
                    pods.extend(newer.then_some((uid, Pod { doubtful, ..pod })));
                    newer
                });
            }
            Event::Delete(pod) => self.remove_pod(&pod.uid().unwrap_or_default()),
            Event::InitDone => {
                let listed = std::mem::take(&mut self.listed_pods);
                let gone: Vec<_> = self.homes.keys().filter(|uid| !listed.contains(*uid)).cloned().collect();
                gone.iter().for_each(|uid| self.remove_pod(uid));
                self.synced.1 = true;
            }
        }
    }

    fn remove_pod(&mut self, uid: &str) {
        if let Some(entry) = self.homes.remove(uid).and_then(|lock| self.entries.get(&lock)) {
            entry.pods.send_modify(|pods| _ = pods.remove(uid));
        }
    }

    /// Something may have arrived for the lock just as its task ended, and a task that panicked must be replaced.
    fn on_end(&mut self, task: task::Id) {
        let Some(lock) = self.task_locks.remove(&task) else { return };
        match self.entries.get(&lock) {
            Some(entry) if !entry.is_unused() => self.unstarted.push(lock),
            _ => _ = self.entries.remove(&lock),
        }
    }

    fn start_tasks(&mut self) {
        if self.synced != (true, true) {
            return;
        }
        for lock in std::mem::take(&mut self.unstarted) {
            let (context, entry, link) = (self.context.clone(), self.entries[&lock].clone(), self.link.clone());
            let task = self.tasks.spawn(async move {
                let (sender, view) = watch::channel(None);
                tokio::select! {
                    biased;
                    () = Keeper::new(&context, &entry, sender).run(link) => {}
                    () = mirror::run(&context, &entry, view.clone()) => {}
                    () = report::run(&context, &entry, view) => {}
                }
            });
            self.task_locks.insert(task.id(), lock);
        }
    }
}

fn forget(entry: &Arc<Entry>) {
    entry.status.send_replace(StoredStatus::default());
    entry.resource.send_if_modified(|resource| resource.take().is_some());
}

/// Every definition that the operator may list. A namespace that cannot be listed does not hide the others.
async fn stored_locks(session: Arc<Session>) -> Vec<LockPath> {
    let list = async |namespace: Option<&str>| {
        let unlisted = |problem: Problem| tracing::warn!(%problem, namespace, "cannot look for abandoned definitions");
        session.store.list(namespace).await.map_err(unlisted).unwrap_or_default()
    };
    let mut locks = Vec::new();
    for namespace in list(None).await {
        locks.extend(list(Some(&namespace)).await.iter().filter_map(|name| LockPath::new(&namespace, name).ok()));
    }
    locks
}

/// Takes and returns the namespaces that are failing, which a terminating one does until it has gone.
async fn ensure_identities(
    context: Arc<Context>,
    namespaces: BTreeSet<String>,
    mut failing: HashMap<String, Retry>,
) -> HashMap<String, Retry> {
    let shared = context.identities.shared();
    let mut still_failing = HashMap::new();
    for namespace in namespaces {
        let result = match &shared {
            Ok(shared) => context.identities.ensure(&namespace, shared).await,
            Err(error) => Err(anyhow::anyhow!("{error}")),
        };
        if let Err(error) = result {
            let mut retry = failing.remove(&namespace).unwrap_or_default();
            retry.failed(&format!("write the identity of namespace {namespace}"), &error);
            still_failing.insert(namespace, retry);
        }
    }
    still_failing
}
