//! Listing a lock's marks without reading them all each time.
//!
//! The stored format keeps the marks of all a lock's keys in one directory, under names that only a listing can find.
//! So each acquire of a lock with a delay needs that listing, which grows with the holders of other keys.
//!
//! ```text
//!            a listing is long          the next one also sets a persistent watch
//!  (nothing) ────────────────► Long ───────────────► Subscribing ───────────────► Cached
//!      ▲                                                                            │
//!      └──── the events do not add up, or have cost more than a listing would ──────┘
//! ```
//!
//! A cached listing is answered after a stat of the directory. Its `cversion` counts every child that was made or
//! deleted, so it says how many events belong to that moment, and shows if one was lost.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::pin::pin;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::BoxFuture;
use zookeeper_client::{AddWatchMode, Client, Error, EventType, PersistentWatcher, Stat};

use crate::path::{ROOT, base, parent};

/// A listing of up to this many marks costs less than following the changes would.
const SHORT: usize = 8;

pub fn is_marks_dir(path: &str) -> bool {
    base(path) == "marks" && parent(parent(parent(path))) == ROOT
}

/// What ZooKeeper said to the requests of [`MarkCache::send`].
pub enum Answer {
    Listing(Result<Vec<String>, Error>),
    Subscription { listing: Result<Vec<String>, Error>, cached: Option<Box<Cached>> },
    Stat(Result<Option<Stat>, Error>),
}

enum Directory {
    Long,
    Subscribing,
    Cached(Box<Cached>),
}

pub struct Cached {
    names: BTreeSet<String>,
    /// The directory as it was when it had those children.
    czxid: i64,
    cversion: i32,
    watcher: PersistentWatcher,
    /// What has happened since.
    changes: VecDeque<Change>,
}

struct Change {
    name: String,
    created: bool,
    /// -1 before ZooKeeper 3.9.
    zxid: i64,
}

/// It lasts as long as one connection, by the directory's path.
#[derive(Default)]
pub struct MarkCache(HashMap<String, Directory>);

impl MarkCache {
    /// Queues, at once, the cheapest requests that will give the directory's children.
    pub fn send<'a>(&mut self, client: &'a Client, dir: &str) -> BoxFuture<'a, Answer> {
        match self.0.get_mut(dir) {
            None | Some(Directory::Subscribing) => client.list_children(dir).map(Answer::Listing).boxed(),
            Some(Directory::Cached(_)) => client.check_stat(dir).map(Answer::Stat).boxed(),
            Some(directory @ Directory::Long) => {
                *directory = Directory::Subscribing;
                subscribe(client, dir)
            }
        }
    }

    /// Takes the answers in the order of their requests. None means that the request must be sent again.
    pub fn handle_answer(&mut self, dir: &str, answer: Answer) -> Option<Result<Vec<String>, Error>> {
        match answer {
            Answer::Listing(listing) => {
                if listing.as_ref().is_ok_and(|names| names.len() > SHORT) {
                    self.0.entry(dir.into()).or_insert(Directory::Long);
                }
                Some(listing)
            }
            Answer::Subscription { listing, cached: Some(cached) } => {
                self.0.insert(dir.into(), Directory::Cached(cached));
                Some(listing)
            }
            Answer::Subscription { listing, cached: None } => {
                self.0.remove(dir);
                Some(listing)
            }
            Answer::Stat(Err(error)) => Some(Err(error)),
            Answer::Stat(Ok(stat)) => {
                let Some(Directory::Cached(cached)) = self.0.get_mut(dir) else { return None };
                if stat.is_some_and(|stat| cached.catch_up(&stat)) {
                    return Some(Ok(cached.names.iter().cloned().collect()));
                }
                self.0.remove(dir);
                None
            }
        }
    }

    /// Takes the events that have come, and drops the directories that are no longer worth following.
    pub fn take_events(&mut self, cx: &mut Context<'_>) {
        self.0.retain(|dir, directory| match directory {
            Directory::Cached(cached) => cached.take_events(dir, cx),
            Directory::Long | Directory::Subscribing => true,
        });
    }
}

fn subscribe<'a>(client: &'a Client, dir: &str) -> BoxFuture<'a, Answer> {
    let before = client.check_stat(dir);
    let watcher = client.watch(dir, AddWatchMode::PersistentRecursive);
    let listing = client.get_children(dir);
    async move {
        let (before, watcher, listing) = futures::join!(before, watcher, listing);
        let cached = match (before, watcher, &listing) {
            // Had a child come or gone between these, we could not tell whether the watch will report it.
            (Ok(Some(before)), Ok(watcher), Ok((names, stat))) if before.pzxid == stat.pzxid => {
                Some(Box::new(Cached {
                    names: names.iter().cloned().collect(),
                    czxid: stat.czxid,
                    cversion: stat.cversion,
                    watcher,
                    changes: VecDeque::new(),
                }))
            }
            _ => None,
        };
        Answer::Subscription { listing: listing.map(|(names, _)| names), cached }
    }
    .boxed()
}

impl Cached {
    /// Returns whether to go on.
    fn take_events(&mut self, dir: &str, cx: &mut Context<'_>) -> bool {
        while let Poll::Ready(event) = pin!(self.watcher.changed()).poll(cx) {
            match event.event_type {
                EventType::Session => return false,
                _ if parent(&event.path) != dir => {}
                kind @ (EventType::NodeCreated | EventType::NodeDeleted) => self.changes.push_back(Change {
                    name: base(&event.path).into(),
                    created: kind == EventType::NodeCreated,
                    zxid: event.zxid,
                }),
                _ => {}
            }
        }
        self.changes.len() <= self.names.len()
    }

    /// Applies the changes up to the moment of this stat. Returns whether the names are now those of that moment.
    fn catch_up(&mut self, stat: &Stat) -> bool {
        while self.cversion != stat.cversion {
            // A change from after the stat must not stand in for one that was lost.
            let Some(change) = self.changes.pop_front().filter(|change| change.zxid <= stat.pzxid) else {
                return false;
            };
            if change.created {
                self.names.insert(change.name);
            } else {
                self.names.remove(&change.name);
            }
            self.cversion = self.cversion.wrapping_add(1);
        }
        self.czxid == stat.czxid && self.names.len() == stat.num_children as usize
    }
}
