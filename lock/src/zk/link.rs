//! Keeps one of the engine's sessions connected, and carries its requests.
//!
//! The client crate serves a connection in a task that reconnects by itself. That would replay requests that nobody
//! waits for, lose watches under SASL, hide a changed timeout, and give up on a session that is still alive. So we take
//! that task over, drop it with its connection, and resume the session on a new client.

use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Mutex;
use std::task::Poll;
use std::time::Duration;

use futures::future::{AbortHandle, BoxFuture, abortable};
use futures::stream::{FuturesOrdered, FuturesUnordered};
use futures::{FutureExt, StreamExt};
use tokio::sync::mpsc::UnboundedReceiver;
use zookeeper_client::{Client, EventType, SessionInfo, SessionState};

use super::dialer::Dialer;
use super::ensemble::unauthenticated;
use super::socket::Socket;
use super::{Credentials, Ensemble, Locks, requests};
use crate::engine::{Event, Fault, Reply, Request, RequestId, SessionId};
use crate::{Problem, Reason, Time};

const GOODBYE: Duration = Duration::from_secs(1);
/// From this many requests at once, sending them together saves more than it costs.
const BATCH: usize = 4;

pub enum Command {
    Send(RequestId, Request),
    Unwatch(RequestId),
    Abandon,
}

pub struct Link {
    pub locks: Locks,
    pub ensemble: Ensemble,
    pub id: SessionId,
    pub timeout: Duration,
    /// Closing it closes the session.
    pub commands: UnboundedReceiver<Command>,
}

struct Connection {
    client: Client,
    task: BoxFuture<'static, ()>,
    asked_at: Time,
    /// As they were just before connecting.
    credentials: Option<Credentials>,
}

enum End {
    Broken,
    Closed,
    Abandoned,
}

impl Link {
    pub async fn run(mut self) {
        let (mut session, mut server) = (None, 0);
        loop {
            let Some(mut connection) = self.connect(&mut session, &mut server).await else { return };
            let (client, asked_at) = (&connection.client, connection.asked_at);
            let resumed = session.replace(client.session().clone()).is_some();
            tracing::info!(session = %client.session_id(), resumed, timeout = ?client.session_timeout(), "connected to ZooKeeper");
            self.locks.set_client(self.id, Some(client.clone()));
            self.feed([Event::Connected { asked_at, granted: client.session_timeout(), resumed }]);
            let end = self.serve(&mut connection, server).await;
            self.locks.set_client(self.id, None);
            let Connection { client, task, .. } = connection;
            // A server that enforces authentication may accept the connection, and refuse the first request.
            let refused = (client.state() == SessionState::AuthFailed).then(unauthenticated);
            let least = Duration::from_millis(if refused.is_some() { 2000 } else { 100 });
            drop(client);
            if let End::Closed = end {
                let _ = tokio::time::timeout(GOODBYE, task).await;
                return;
            }
            drop(task);
            tracing::warn!("lost the connection to ZooKeeper");
            if let End::Abandoned = end {
                tracing::warn!("left the session to expire, since ZooKeeper refuses to delete one of its nodes");
                session = None;
                self.feed([Event::Expired]);
            }
            self.feed([Event::Disconnected(refused)]);
            while self.commands.try_recv().is_ok() {}
            // A server that accepts connections only to drop them must not make us spin.
            tokio::time::sleep(least.saturating_sub(Time::now() - asked_at)).await;
        }
    }

    fn feed(&self, events: impl IntoIterator<Item = Event>) {
        self.locks.with(|engine, now| events.into_iter().for_each(|event| engine.feed(self.id, event, now)));
    }

    /// Tries the servers, from the one after `server` on, until one answers. None if the session was closed meanwhile.
    async fn connect(&mut self, session: &mut Option<SessionInfo>, server: &mut usize) -> Option<Connection> {
        let Link { locks, ensemble, id, timeout, commands } = self;
        let feed = |event| locks.with(|engine, now| engine.feed(*id, event, now));
        let connecting = async {
            let (mut dialer, mut reported) = (Dialer::new(ensemble, *timeout, *server + 1), None);
            loop {
                match dialer.next().await {
                    Ok(next) => *server = next,
                    Err(problem) => {
                        if reported.replace(problem.clone()).as_ref() != Some(&problem) {
                            tracing::warn!(reason = %problem.reason, "{}", problem.message);
                            feed(Event::Disconnected(Some(problem)));
                        }
                        continue;
                    }
                }
                match attempt(ensemble, *server, *timeout, session.clone()).await {
                    Ok(connection) => return connection,
                    Err(problem) if problem.reason == Reason::SessionExpired => {
                        tracing::warn!("ZooKeeper expired the session");
                        *session = None;
                        feed(Event::Expired);
                        dialer.knock(*server, Duration::ZERO);
                    }
                    Err(problem) => dialer.failed(*server, problem),
                }
            }
        };
        tokio::select! {
            biased;
            () = async { while commands.recv().await.is_some() {} } => None,
            connection = connecting.boxed() => Some(connection),
        }
    }

    async fn serve(&mut self, Connection { client, task, credentials, .. }: &mut Connection, server: usize) -> End {
        let client = &*client;
        let socket = Socket::find(self.ensemble.port(server));
        let mut replies = FuturesOrdered::new();
        let mut watches = FuturesUnordered::new();
        let mut handles: HashMap<RequestId, AbortHandle> = HashMap::new();
        poll_fn(|cx| {
            socket.iter().for_each(|socket| socket.wake_on_arrival(cx));
            loop {
                let before = replies.len();
                while let Poll::Ready(command) = pin!(tokio::task::unconstrained(self.commands.recv())).poll(cx) {
                    match command {
                        None => return Poll::Ready(End::Closed),
                        Some(Command::Abandon) => return Poll::Ready(End::Abandoned),
                        Some(Command::Send(id, request)) => {
                            replies.push_back(requests::send(client, request).map(move |r| (id, r)))
                        }
                        Some(Command::Unwatch(id)) => handles.remove(&id).iter().for_each(AbortHandle::abort),
                    }
                }
                let served = match socket.as_ref().filter(|_| replies.len() - before >= BATCH) {
                    Some(socket) => socket.in_one_piece(|| task.poll_unpin(cx)),
                    None => task.poll_unpin(cx),
                };
                if served.is_ready() || client.state() != SessionState::SyncConnected {
                    return Poll::Ready(End::Broken);
                }
                // Only `task` delivers, so this batch has every watch that fired before any of its replies.
                let mut events = Vec::new();
                while let Poll::Ready(Some((id, outcome))) = replies.poll_next_unpin(cx) {
                    let Ok((reply, watcher)) = outcome else { return Poll::Ready(End::Broken) };
                    // Only a new connection shows credentials that have been mended since.
                    if matches!(reply, Reply::Failed(_, Fault::NoAuth))
                        && self.ensemble.credentials().is_ok_and(|now| Some(now) != *credentials)
                    {
                        return Poll::Ready(End::Broken);
                    }
                    if let Some(watcher) = watcher {
                        let (watch, handle) = abortable(watcher.changed().map(move |event| (id, event.event_type)));
                        watches.push(watch);
                        handles.insert(id, handle);
                    }
                    events.push(Event::Reply(id, reply));
                }
                while let Poll::Ready(Some(fired)) = watches.poll_next_unpin(cx) {
                    if let Ok((id, kind)) = fired {
                        handles.remove(&id);
                        events.push(Event::Fired { id, deleted: kind == EventType::NodeDeleted });
                    }
                }
                if events.is_empty() {
                    return Poll::Pending;
                }
                self.feed(events);
            }
        })
        .await
    }
}

/// Connects, and keeps the task that the client crate spawns for the connection.
async fn attempt(
    ensemble: &Ensemble,
    server: usize,
    timeout: Duration,
    resume: Option<SessionInfo>,
) -> Result<Connection, Problem> {
    struct Keeper(Mutex<Option<BoxFuture<'static, ()>>>);
    impl spawns::Spawn for Keeper {
        fn spawn(&self, task: spawns::Task) {
            *self.0.lock().expect("not poisoned") = Some(Pin::from(task.future));
        }
    }
    let keeper = Keeper(Mutex::default());
    let (asked_at, credentials) = (Time::now(), ensemble.credentials().ok());
    let mut connecting = pin!(ensemble.attempt(server, timeout, resume));
    let client = poll_fn(|cx| {
        let _scope = spawns::enter(&keeper);
        connecting.as_mut().poll(cx)
    })
    .await?;
    let task = keeper.0.into_inner().expect("not poisoned").expect("connecting spawns the connection's task");
    Ok(Connection { client, task, asked_at, credentials })
}
