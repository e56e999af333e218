//! The requests and watches that are outstanding on one connection.

use std::collections::HashMap;
use std::task::{Context, Poll};

use futures::future::{AbortHandle, Abortable, BoxFuture, abortable};
use futures::stream::{FuturesOrdered, FuturesUnordered};
use futures::{FutureExt, StreamExt};
use zookeeper_client::{Client, Error, EventType, OneshotWatcher};

use super::mark_cache::{self, MarkCache};
use super::requests::{self, Outcome};
use crate::engine::{Event, Reply, Request, RequestId};

enum Answer {
    Plain(Outcome),
    /// To a listing of this directory of marks.
    Marks(String, mark_cache::Answer),
}

pub struct Exchange<'a> {
    client: &'a Client,
    replies: FuturesOrdered<BoxFuture<'a, (RequestId, Answer)>>,
    watches: FuturesUnordered<Abortable<BoxFuture<'static, (RequestId, EventType)>>>,
    watch_handles: HashMap<RequestId, AbortHandle>,
    marks: MarkCache,
}

impl<'a> Exchange<'a> {
    pub fn new(client: &'a Client) -> Exchange<'a> {
        Exchange {
            client,
            replies: FuturesOrdered::new(),
            watches: FuturesUnordered::new(),
            watch_handles: HashMap::new(),
            marks: MarkCache::default(),
        }
    }

    /// Queues a request, for the connection's task to write.
    pub fn send(&mut self, id: RequestId, request: Request) {
        self.replies.push_back(match request {
            Request::Children { path, watch: false } if mark_cache::is_marks_dir(&path) => {
                self.marks.send(self.client, &path).map(move |answer| (id, Answer::Marks(path, answer))).boxed()
            }
            request => requests::send(self.client, request).map(move |outcome| (id, Answer::Plain(outcome))).boxed(),
        });
    }

    pub fn unwatch(&mut self, id: RequestId) {
        if let Some(handle) = self.watch_handles.remove(&id) {
            handle.abort();
        }
    }

    /// All that the connection's task has delivered. An error means that the connection is over.
    ///
    /// Only that task delivers, so the events include every watch that fired before any of their replies.
    pub fn take_events(&mut self, cx: &mut Context<'_>) -> Result<Vec<Event>, Error> {
        let mut events = Vec::new();
        self.marks.take_events(cx);
        while let Poll::Ready(Some((id, answer))) = self.replies.poll_next_unpin(cx) {
            let (reply, watcher) = match answer {
                Answer::Plain(outcome) => outcome?,
                Answer::Marks(path, answer) => match self.marks.handle_answer(&path, answer) {
                    Some(Ok(names)) => (Reply::Names(names), None),
                    Some(Err(error)) => requests::failure(0, error)?,
                    None => {
                        // Its reply comes out of turn, and later. The engine only needs marks to be no older.
                        self.send(id, Request::Children { path, watch: false });
                        continue;
                    }
                },
            };
            if let Some(watcher) = watcher {
                self.watch(id, watcher);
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
