//! Sorts the watched Services by the lock that they follow, and starts a removal for each that needs one.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use kube::ResourceExt;
use kube::runtime::watcher::Event;
use tokio::task::JoinSet;
use zklock_lock::LockPath;

use super::events::{self, Warning};
use super::removal;
use crate::reconcile::context::Context;
use crate::reconcile::watched::service::{Label, Refusal, Service, Services, WatchedService};

pub struct ServiceIndex {
    context: Arc<Context>,
    /// By UID. Most Services have nothing to do with a lock, and are absent.
    known: HashMap<String, Known>,
    /// What a list in progress has brought so far of `known`.
    listed: HashSet<String>,
}

#[derive(Default)]
struct Known {
    lock: Option<LockPath>,
    /// It follows a lock or did, and has not been seen since with its removal done.
    followed: bool,
    refusal: Option<Refusal>,
    /// Each of these has at most one task, which ends when the set is dropped.
    removal: JoinSet<()>,
    warning: JoinSet<()>,
}

/// A change to the Services of one lock.
pub struct Update {
    pub lock: LockPath,
    uid: String,
    /// `None` if it follows that lock no more.
    service: Option<Service>,
}

impl Update {
    /// Returns whether anything changed. The answer to one of our own writes may have overtaken the watch.
    pub fn apply(self, services: &mut Services) -> bool {
        let Some(service) = self.service else { return services.remove(&self.uid).is_some() };
        let is_newer = services.get(&self.uid).is_none_or(|known| known.version < service.version);
        if is_newer {
            services.insert(self.uid, service);
        }
        is_newer
    }
}

impl ServiceIndex {
    pub fn new(context: Arc<Context>) -> ServiceIndex {
        ServiceIndex { context, known: HashMap::new(), listed: HashSet::new() }
    }

    pub fn on_event(&mut self, event: Event<WatchedService>) -> Vec<Update> {
        match event {
            Event::Init => {
                self.listed.clear();
                vec![]
            }
            Event::InitApply(service) => {
                let (uid, mut updates) = (service.uid().unwrap_or_default(), self.update(&service));
                // A list replaces whatever is known, since versions fall when etcd is restored.
                if let Some(lock) = self.known.get(&uid).and_then(|known| known.lock.clone()) {
                    updates.insert(0, Update { lock, uid: uid.clone(), service: None });
                }
                if self.known.contains_key(&uid) {
                    self.listed.insert(uid);
                }
                updates
            }
            Event::InitDone => {
                let listed = std::mem::take(&mut self.listed);
                let gone = Vec::from_iter(self.known.keys().filter(|uid| !listed.contains(*uid)).cloned());
                gone.into_iter().filter_map(|uid| self.remove(uid)).collect()
            }
            Event::Apply(service) => self.update(&service),
            Event::Delete(service) => Vec::from_iter(self.remove(service.uid().unwrap_or_default())),
        }
    }

    fn remove(&mut self, uid: String) -> Option<Update> {
        Some(Update { lock: self.known.remove(&uid)?.lock?, uid, service: None })
    }

    fn update(&mut self, watched: &WatchedService) -> Vec<Update> {
        let service = watched.summary();
        let uid = service.uid.clone();
        let (lock, refusal) = match watched.label() {
            Label::Missing => (None, None),
            Label::Follows(lock) => (Some(lock), None),
            Label::Refused(refusal) => (None, Some(refusal)),
        };
        let before = self.known.remove(&uid).unwrap_or_default();
        let mut known = Known { lock: lock.clone(), refusal, ..Known::default() };

        let mut updates = Vec::new();
        if let Some(left) = before.lock.filter(|left| Some(left) != lock.as_ref()) {
            updates.push(Update { lock: left, uid: uid.clone(), service: None });
        }
        if let Some(lock) = lock {
            known.followed = true;
            updates.push(Update { lock, uid: uid.clone(), service: Some(service.clone()) });
        } else if let Some(patch) = watched.removal(before.followed) {
            known.followed = before.followed;
            known.removal.spawn(removal::send(self.context.clone(), service.clone(), patch));
        }

        if refusal == before.refusal {
            known.warning = before.warning;
        } else if let Some(refusal) = refusal {
            let context = self.context.clone();
            known.warning.spawn(async move { events::record(&context, &service, Warning::Refused(refusal)).await });
        }
        if known.followed || refusal.is_some() || !known.removal.is_empty() {
            self.known.insert(uid, known);
        }
        updates
    }
}
