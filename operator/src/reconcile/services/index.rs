//! Sorts the watched Services by the lock that they follow, and tells `removal` of each that stops.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use kube::ResourceExt;
use kube::runtime::watcher::Event;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use zklock_lock::LockPath;

use super::events::{self, Warning};
use super::removal::Notice;
use crate::reconcile::context::Context;
use crate::reconcile::watched::service::{Label, Refusal, Service, Services, WatchedService};

pub struct ServiceIndex {
    context: Arc<Context>,
    notices: mpsc::UnboundedSender<Notice>,
    /// The labelled Services, by UID.
    known: HashMap<String, Known>,
    /// What a list in progress has brought so far.
    listed: HashSet<String>,
}

struct Known {
    service: Service,
    lock: Option<LockPath>,
    refusal: Option<Refusal>,
    /// At most one task, which ends when the set is dropped.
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
    pub fn new(context: Arc<Context>, notices: mpsc::UnboundedSender<Notice>) -> ServiceIndex {
        ServiceIndex { context, notices, known: HashMap::new(), listed: HashSet::new() }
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
                self.listed.insert(uid);
                updates
            }
            Event::InitDone => {
                let _ = self.notices.send(Notice::Listed);
                let listed = std::mem::take(&mut self.listed);
                let gone = Vec::from_iter(self.known.keys().filter(|uid| !listed.contains(*uid)).cloned());
                gone.into_iter().filter_map(|uid| self.remove(uid)).collect()
            }
            Event::Apply(service) => self.update(&service),
            Event::Delete(service) => Vec::from_iter(self.remove(service.uid().unwrap_or_default())),
        }
    }

    /// It has been deleted or has lost its label, which look the same in the watch.
    fn remove(&mut self, uid: String) -> Option<Update> {
        let Known { service, lock, .. } = self.known.remove(&uid)?;
        let _ = self.notices.send(Notice::Check { service, followed: lock.is_some() });
        Some(Update { lock: lock?, uid, service: None })
    }

    fn update(&mut self, watched: &WatchedService) -> Vec<Update> {
        let service = watched.summary();
        let uid = service.uid.clone();
        let (lock, refusal) = match watched.label() {
            Label::Missing => (None, None),
            Label::Follows(lock) => (Some(lock), None),
            Label::Refused(refusal) => (None, Some(refusal)),
        };
        let new = || Known { service: service.clone(), lock: None, refusal: None, warning: JoinSet::new() };
        let known = self.known.entry(uid.clone()).or_insert_with(new);
        let before = std::mem::replace(&mut known.lock, lock.clone());
        let followed = before.is_some();

        let mut updates = Vec::new();
        if let Some(left) = before.filter(|left| Some(left) != lock.as_ref()) {
            updates.push(Update { lock: left, uid: uid.clone(), service: None });
        }
        if let Some(lock) = lock {
            updates.push(Update { lock, uid, service: Some(service.clone()) });
        } else if watched.removal(followed).is_some() {
            let _ = self.notices.send(Notice::Check { service: service.clone(), followed });
        }

        if refusal != known.refusal {
            (known.refusal, known.warning) = (refusal, JoinSet::new());
            if let Some(refusal) = refusal {
                let context = self.context.clone();
                known.warning.spawn(async move { events::record(&context, &service, Warning::Refused(refusal)).await });
            }
        }
        updates
    }
}
