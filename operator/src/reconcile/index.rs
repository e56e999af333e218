//! Sorts the watched resources, pods and Services by lock, and keeps one task running for each lock that needs one.
//!
//! It alone knows which namespaces are in use, so it also starts the rounds of `identity_sync`. It also tells
//! `history` the highest token that any status has shown.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use futures::StreamExt;
use kube::runtime::watcher::{Config, Event};
use kube::{Api, ResourceExt};
use tokio::sync::{mpsc, watch};
use tokio::task::{self, JoinSet};
use zklock_lock::{LockPath, Problem, Token};

use super::context::Context;
use super::services::ServiceIndex;
use super::services::removal::Notice;
use super::session::{Session, SessionStatus};
use super::watched::objects::LockObjects;
use super::watched::pod::WatchedPod;
use super::watched::resource::{StoredStatus, WatchedLock};
use super::watched::service::WatchedService;
use super::{identity_sync, lock_task};
use crate::cluster::api;
use crate::names::LOCK;

struct Index {
    context: Arc<Context>,
    session_status: watch::Receiver<SessionStatus>,
    locks: BTreeMap<LockPath, Arc<LockObjects>>,
    /// By the pod's UID.
    lock_of_pod: HashMap<String, LockPath>,
    services: ServiceIndex,
    /// What a list in progress has brought so far.
    listed_locks: HashSet<LockPath>,
    listed_pods: HashSet<String>,
    /// Until both first lists are in, a missing resource or pod means nothing, and no task may act on it.
    locks_synced: bool,
    pods_synced: bool,
    highest_token: Token,
    /// The locks that need a task and have none.
    unstarted: Vec<LockPath>,
    tasks: JoinSet<()>,
    lock_of_task: HashMap<task::Id, LockPath>,
}

/// How an object reached the index.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    /// It replaces whatever is known.
    List,
    /// The answer to one of our own writes may have overtaken it.
    Watch,
}

pub async fn run(
    context: Arc<Context>,
    mut session_status: watch::Receiver<SessionStatus>,
    notices: mpsc::UnboundedSender<Notice>,
    highest_token: watch::Sender<Option<Token>>,
) {
    let mut locks = api::watch(Api::<WatchedLock>::all(context.client.clone()), Config::default());
    let mut pods = api::watch(Api::<WatchedPod>::all(context.client.clone()), Config::default().labels(LOCK));
    let mut services = api::watch(Api::<WatchedService>::all(context.client.clone()), Config::default().labels(LOCK));
    let mut index = Index::new(context.clone(), session_status.clone(), notices);
    // Each of these two sets has at most one task.
    let mut definition_listing = JoinSet::new();
    let mut identity_round = JoinSet::new();
    let mut identity_timer = tokio::time::interval(identity_sync::PERIOD);
    let mut failing = identity_sync::Failing::new();
    loop {
        tokio::select! {
            Some(event) = locks.next() => {
                index.on_lock_event(event);
                highest_token.send_replace(index.locks_synced.then_some(index.highest_token));
            }
            Some(event) = pods.next() => index.on_pod_event(event),
            Some(event) = services.next() => index.on_service_event(event),
            Some(ended) = index.tasks.join_next_with_id() => match ended {
                Ok((task, ())) => index.on_task_end(task),
                Err(panic) => index.on_task_end(panic.id()),
            },
            Ok(()) = session_status.changed() => {
                definition_listing = JoinSet::new();
                if let SessionStatus::Connected(session) = session_status.borrow().clone() {
                    definition_listing.spawn(list_definitions(session));
                }
            }
            // A task for each definition in ZooKeeper retires those whose resource went while no one was looking.
            Some(Ok(defined)) = definition_listing.join_next() => {
                for lock in defined {
                    index.get_or_add(lock);
                }
            }
            _ = identity_timer.tick(), if identity_round.is_empty() => {
                let failing = std::mem::take(&mut failing);
                identity_round.spawn(identity_sync::ensure_all(context.clone(), index.used_namespaces(), failing));
            }
            Some(ended) = identity_round.join_next() => failing = ended.unwrap_or_default(),
        }
        index.start_tasks();
    }
}

impl Index {
    fn new(
        context: Arc<Context>,
        session_status: watch::Receiver<SessionStatus>,
        notices: mpsc::UnboundedSender<Notice>,
    ) -> Index {
        Index {
            services: ServiceIndex::new(context.clone(), notices),
            context,
            session_status,
            locks: BTreeMap::new(),
            lock_of_pod: HashMap::new(),
            listed_locks: HashSet::new(),
            listed_pods: HashSet::new(),
            locks_synced: false,
            pods_synced: false,
            highest_token: Token::UNKNOWN,
            unstarted: Vec::new(),
            tasks: JoinSet::new(),
            lock_of_task: HashMap::new(),
        }
    }

    fn get_or_add(&mut self, lock: LockPath) -> &LockObjects {
        self.locks.entry(lock).or_insert_with_key(|lock| {
            self.unstarted.push(lock.clone());
            Arc::new(LockObjects::new(lock.clone()))
        })
    }

    fn used_namespaces(&self) -> BTreeSet<String> {
        let used = self.locks.values().filter(|objects| objects.needs_identity());
        used.map(|objects| objects.lock.namespace().to_owned()).collect()
    }

    fn on_lock_event(&mut self, event: Event<WatchedLock>) {
        match event {
            Event::Init => self.listed_locks.clear(),
            Event::InitApply(lock) => self.update_lock(&lock, Source::List),
            Event::InitDone => {
                let listed = std::mem::take(&mut self.listed_locks);
                for objects in self.locks.values().filter(|objects| !listed.contains(&objects.lock)) {
                    objects.remove_resource();
                }
                self.locks_synced = true;
            }
            Event::Apply(lock) => self.update_lock(&lock, Source::Watch),
            Event::Delete(lock) => {
                if let Some(objects) = lock.path().and_then(|path| self.locks.get(&path)) {
                    objects.remove_resource();
                }
            }
        }
    }

    fn update_lock(&mut self, lock: &WatchedLock, source: Source) {
        let Some(path) = lock.path() else {
            tracing::warn!(name = lock.name_any(), "ignoring a lock whose name is too long");
            return;
        };
        if source == Source::List {
            self.listed_locks.insert(path.clone());
        }
        let status = lock.status();
        let tokens = status.holders.iter().chain(&status.waiters).filter_map(|shown| shown.token.parse().ok());
        self.highest_token = tokens.fold(self.highest_token, Token::max);
        let objects = self.get_or_add(path);
        let version = api::version(lock);
        if source == Source::List || version > objects.status.borrow().version {
            objects.status.send_replace(StoredStatus { version, status });
        }
        let resource = lock.resource();
        if objects.resource.borrow().as_deref() != Some(&resource) {
            objects.resource.send_replace(Some(Arc::new(resource)));
        }
    }

    fn on_pod_event(&mut self, event: Event<WatchedPod>) {
        match event {
            Event::Init => self.listed_pods.clear(),
            Event::InitApply(pod) => self.update_pod(&pod, Source::List),
            Event::InitDone => {
                let listed = std::mem::take(&mut self.listed_pods);
                let gone: Vec<_> = self.lock_of_pod.keys().filter(|uid| !listed.contains(*uid)).cloned().collect();
                for uid in gone {
                    self.remove_pod(&uid);
                }
                self.pods_synced = true;
            }
            Event::Apply(pod) => self.update_pod(&pod, Source::Watch),
            Event::Delete(pod) => self.remove_pod(&pod.uid().unwrap_or_default()),
        }
    }

    fn update_pod(&mut self, watched: &WatchedPod, source: Source) {
        let uid = watched.uid().unwrap_or_default();
        let lock = watched.lock();
        if self.lock_of_pod.get(&uid) != lock.as_ref() {
            self.remove_pod(&uid);
        }
        let Some(lock) = lock else { return };
        if source == Source::List {
            self.listed_pods.insert(uid.clone());
        }
        self.lock_of_pod.insert(uid.clone(), lock.clone());

        let mut pod = watched.summary();
        self.get_or_add(lock).pods.send_if_modified(|pods| {
            if let Some(known) = pods.get(&uid) {
                if source == Source::Watch && pod.version <= known.version {
                    return false;
                }
                pod.promotion_unconfirmed = known.promotion_unconfirmed;
            }
            pods.insert(uid, pod);
            true
        });
    }

    fn remove_pod(&mut self, uid: &str) {
        if let Some(objects) = self.lock_of_pod.remove(uid).and_then(|lock| self.locks.get(&lock)) {
            objects.pods.send_modify(|pods| {
                pods.remove(uid);
            });
        }
    }

    fn on_service_event(&mut self, event: Event<WatchedService>) {
        for update in self.services.on_event(event) {
            self.get_or_add(update.lock.clone()).services.send_if_modified(|services| update.apply(services));
        }
    }

    /// Something may have arrived for the lock just as its task ended, and a task that panicked must be replaced.
    fn on_task_end(&mut self, task: task::Id) {
        let Some(lock) = self.lock_of_task.remove(&task) else { return };
        if self.locks.get(&lock).is_some_and(|objects| !objects.is_unused()) {
            self.unstarted.push(lock);
        } else {
            self.locks.remove(&lock);
        }
    }

    fn start_tasks(&mut self) {
        if !(self.locks_synced && self.pods_synced) {
            return;
        }
        for lock in std::mem::take(&mut self.unstarted) {
            let objects = self.locks[&lock].clone();
            let task = self.tasks.spawn(lock_task::run(self.context.clone(), objects, self.session_status.clone()));
            self.lock_of_task.insert(task.id(), lock);
        }
    }
}

/// Every definition that the operator may list. A namespace that cannot be listed does not hide the others.
async fn list_definitions(session: Arc<Session>) -> Vec<LockPath> {
    let list = async |namespace: Option<&str>| {
        let warn = |problem: Problem| tracing::warn!(%problem, namespace, "cannot look for abandoned definitions");
        session.store.list(namespace).await.map_err(warn).unwrap_or_default()
    };
    let mut locks = Vec::new();
    for namespace in list(None).await {
        locks.extend(list(Some(&namespace)).await.iter().filter_map(|name| LockPath::new(&namespace, name).ok()));
    }
    locks
}
