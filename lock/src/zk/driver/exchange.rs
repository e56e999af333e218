//! The requests and watches that are outstanding on one connection.

use std::collections::HashMap;
use std::pin::pin;
use std::task::{Context, Poll};

use futures::future::{AbortHandle, Abortable, BoxFuture, abortable};
use futures::stream::{FuturesOrdered, FuturesUnordered};
use futures::{FutureExt, StreamExt};
use zookeeper_client::{Client, Error, EventType, OneshotWatcher, PersistentWatcher};

use super::requests::{self, Outcome, Watcher};
use crate::engine::{Event, Request, RequestId, TreeChange};

pub struct Exchange<'a> {
    client: &'a Client,
    replies: FuturesOrdered<BoxFuture<'a, (RequestId, Outcome)>>,
    watches: FuturesUnordered<Abortable<BoxFuture<'static, (RequestId, EventType)>>>,
    watch_handles: HashMap<RequestId, AbortHandle>,
    tree_watches: HashMap<RequestId, PersistentWatcher>,
}

impl<'a> Exchange<'a> {
    pub fn new(client: &'a Client) -> Exchange<'a> {
        Exchange {
            client,
            replies: FuturesOrdered::new(),
            watches: FuturesUnordered::new(),
            watch_handles: HashMap::new(),
            tree_watches: HashMap::new(),
        }
    }

    /// Queues a request, for the connection's task to write.
    pub fn send(&mut self, id: RequestId, request: Request) {
        self.replies.push_back(requests::send(self.client, request).map(move |outcome| (id, outcome)).boxed());
    }

    pub fn unwatch(&mut self, id: RequestId) {
        self.tree_watches.remove(&id);
        if let Some(handle) = self.watch_handles.remove(&id) {
            handle.abort();
        }
    }

    /// All that the connection's task has delivered. An error means that the connection is over.
    ///
    /// Only that task delivers, so the events include every watch that fired before any of their replies.
    pub fn take_events(&mut self, cx: &mut Context<'_>) -> Result<Vec<Event>, Error> {
        let mut events = Vec::new();
        self.tree_watches.retain(|id, watcher| take_changes(*id, watcher, &mut events, cx));
        while let Poll::Ready(Some((id, outcome))) = self.replies.poll_next_unpin(cx) {
            let (reply, watcher) = outcome?;
            match watcher {
                Some(Watcher::Oneshot(watcher)) => self.watch(id, watcher),
                Some(Watcher::Persistent(watcher)) => {
                    self.tree_watches.insert(id, watcher);
                }
                None => {}
            }
            events.push(Event::Reply(id, reply));
        }
        while let Poll::Ready(Some(fired)) = self.watches.poll_next_unpin(cx) {
            // The other outcome is a watch that was aborted.
            if let Ok((id, kind)) = fired {
                self.watch_handles.remove(&id);
                events.push(match kind {
                    EventType::NodeCreated => Event::Created(id),
                    _ => Event::Fired { id, deleted: kind == EventType::NodeDeleted },
                });
            }
        }
        Ok(events)
    }

    fn watch(&mut self, id: RequestId, watcher: OneshotWatcher) {
        let (watch, handle) = abortable(watcher.changed().map(move |event| (id, event.event_type)).boxed());
        self.watches.push(watch);
        self.watch_handles.insert(id, handle);
    }
}

/// Adds what a persistent watch has reported to `events`. Returns whether the watch goes on.
fn take_changes(id: RequestId, watcher: &mut PersistentWatcher, events: &mut Vec<Event>, cx: &mut Context<'_>) -> bool {
    while let Poll::Ready(event) = pin!(watcher.changed()).poll(cx) {
        let created = match event.event_type {
            EventType::Session => return false,
            EventType::NodeCreated => true,
            EventType::NodeDeleted => false,
            _ => continue,
        };
        events.push(Event::TreeChanged(id, TreeChange { path: event.path, created, zxid: event.zxid }));
    }
    true
}
