//! Keeps one of the engine's sessions connected, and carries its requests.
//!
//! ```text
//!                 handshake: Connected
//!   ┌────────────┐ ──────────────────────────────────────► ┌─────────┐
//!   │ connecting │ ◄────── broken: Disconnected ────────── │ serving │
//!   └─┬──▲─────┬─┘ ◄────── Abandon: Expired ────────────── └────┬────┘
//!     └──┘     │                                                │ closed: end the session
//!      │       └─ closed: leave the session to expire ─► done ◄─┘
//!      ├ every server has failed: Disconnected, with the reason
//!      └ the server says that the session is over, or Abandon: Expired
//! ```
//!
//! The words after each colon are the events that the engine is fed. After `Expired` the next handshake opens a new
//! session, and otherwise it resumes the old one, for as long as `Engine::resume_until` allows.

use std::future::poll_fn;
use std::ops::ControlFlow;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::{unconstrained, yield_now};
use tokio::time::timeout;
use zookeeper_client::{Client, SessionInfo};

use super::exchange::Exchange;
use crate::engine::{Engine, Event, Fault, Reply, Request, RequestId, SessionId};
use crate::zk::connect::{Connection, Dialer, Ensemble, poll_task};
use crate::{Problem, Time};

/// From this many requests at once, sending them together saves more than it costs.
const BATCH: usize = 4;
/// How long replies may keep the thread before other tasks have a turn.
const TIME_SLICE: Duration = Duration::from_millis(1);
/// A server that accepts connections only to drop them must not make us spin.
const RECONNECT_INTERVAL: Duration = Duration::from_millis(100);

pub enum Command {
    Send(RequestId, Request),
    Unwatch(RequestId),
    /// Gives up on the session, whether or not it is connected, and opens a new one.
    Abandon,
}

/// The engine, which a driver shares with the other drivers and with its callers.
pub trait SharedEngine {
    /// Calls into the engine, then advances it and carries out its actions.
    fn with<T>(&self, call: impl FnOnce(&mut Engine, Time) -> T) -> T;

    /// Reads the engine as of now.
    fn read<T>(&self, read: impl FnOnce(&Engine) -> T) -> T {
        self.with(|engine, now| {
            engine.advance(now);
            read(engine)
        })
    }

    /// Lends out the session's client, for as long as it is connected.
    fn set_client(&self, id: SessionId, client: Option<Client>);
}

pub struct SessionDriver<E> {
    pub engine: E,
    pub ensemble: Ensemble,
    pub id: SessionId,
    pub timeout: Duration,
    /// Closing it closes the session.
    pub commands: UnboundedReceiver<Command>,
}

/// Why connecting or serving has stopped.
enum End {
    Broken,
    Expired,
    Abandoned,
    Closed,
}

/// Why the exchange of requests and replies has paused.
enum Pause {
    OutOfTime,
    /// Among these events, which the engine has yet to be fed, is a denial of access.
    Denied(Vec<Event>),
    Ended(End),
}

impl<E: SharedEngine> SessionDriver<E> {
    pub async fn run(mut self) {
        let mut dialer = Dialer::new(self.ensemble.clone(), self.timeout);
        let mut session: Option<SessionInfo> = None;
        let mut not_before = Time::now();
        loop {
            let end = match self.connect(&mut dialer, session.as_ref(), not_before).await {
                Ok(connection) => {
                    not_before = connection.asked_at + RECONNECT_INTERVAL;
                    let resumed = session.replace(connection.client.session().clone()).is_some();
                    self.serve(connection, resumed).await
                }
                Err(end) => end,
            };
            match end {
                End::Closed => return,
                End::Broken => {
                    tracing::warn!("lost the connection to ZooKeeper");
                    self.feed([Event::Disconnected(None)]);
                    continue;
                }
                End::Expired => tracing::warn!("ZooKeeper expired the session"),
                End::Abandoned => {
                    tracing::warn!("gave up on the session, since ZooKeeper left it unanswered or refused a delete");
                }
            }
            session = None;
            // All that is still queued, an `Abandon` included, was meant for the session that is over.
            while self.commands.try_recv().is_ok() {}
            self.feed([Event::Expired, Event::Disconnected(None)]);
        }
    }

    fn feed(&self, events: impl IntoIterator<Item = Event>) {
        feed(&self.engine, self.id, events);
    }

    /// Tries the servers until one answers, or until the session is over.
    async fn connect(
        &mut self,
        dialer: &mut Dialer,
        resume: Option<&SessionInfo>,
        not_before: Time,
    ) -> Result<Connection, End> {
        let mut reported: Option<Problem> = None;
        let mut report = |problem: Problem| {
            if reported.as_ref() != Some(&problem) {
                tracing::warn!(reason = %problem.reason, "{}", problem.message);
                reported = Some(problem.clone());
                feed(&self.engine, self.id, [Event::Disconnected(Some(problem))]);
            }
            ControlFlow::Continue(())
        };
        let connecting = async {
            if not_before > Time::now() {
                tokio::time::sleep(not_before - Time::now()).await;
            }
            let half_timeout = self.timeout / 2;
            let Some(session) = resume else {
                return dialer.connect(None, half_timeout, report).await.map_err(|_| End::Expired);
            };
            let resume_until = self.engine.read(|engine| engine.resume_until(self.id));
            let time_left = resume_until.map_or(Duration::MAX, |until| until - Time::now());
            // A waiter can let others go first for two thirds of the time that its session has left.
            let is_holder = self.engine.read(|engine| engine.holds_a_lock(self.id));
            let longest_wait = if is_holder { Duration::ZERO } else { self.timeout.min(time_left) * 2 / 3 };
            if !time_left.is_zero()
                && let Ok(outcome) = timeout(time_left, dialer.connect(Some(session), longest_wait, &mut report)).await
            {
                return outcome.map_err(|_| End::Expired);
            }
            // Those tries may be all that keeps the session alive, with its znodes in everyone's way.
            tracing::warn!("leaving the session alone until a new one shows that ZooKeeper can be reached");
            dialer.connect(None, half_timeout, &mut report).await.map_err(|_| End::Expired)?.close_session().await;
            match timeout(self.timeout / 3, dialer.connect(Some(session), Duration::ZERO, report)).await {
                Ok(outcome) => outcome.map_err(|_| End::Expired),
                Err(_) => Err(End::Abandoned),
            }
        };
        tokio::select! {
            // Every command is seen before the handshake goes any further.
            biased;
            end = unconstrained(discard_requests(&mut self.commands)) => Err(end),
            outcome = connecting => outcome,
        }
    }

    /// Carries requests and replies for as long as the connection lasts.
    async fn serve(&mut self, mut connection: Connection, resumed: bool) -> End {
        let client = connection.client.clone();
        let granted = client.session_timeout();
        tracing::info!(session = %client.session_id(), resumed, timeout = ?granted, "connected to ZooKeeper");
        self.engine.with(|engine, _| engine.set_floor(connection.floor));
        self.engine.set_client(self.id, Some(client.clone()));
        self.feed([Event::Connected { asked_at: connection.asked_at, granted, resumed }]);

        let mut exchange = Exchange::new(&client);
        let end = loop {
            match poll_fn(|cx| self.exchange_until_idle(&mut connection, &mut exchange, cx)).await {
                Pause::OutOfTime => yield_now().await,
                Pause::Denied(events) => match self.ensemble.load_credentials().await {
                    // Only a new connection can show credentials that have been mended since.
                    Ok(current) if current != connection.credentials => break End::Broken,
                    _ => self.feed(events),
                },
                Pause::Ended(end) => break end,
            }
        };

        self.engine.set_client(self.id, None);
        drop(exchange);
        drop(client);
        let may_close = match end {
            End::Closed => true,
            // A slow link still delivers this, which spares the queue another timeout.
            End::Abandoned => self.engine.read(|engine| engine.lease_has_lapsed(self.id, Time::now())),
            End::Broken | End::Expired => false,
        };
        if may_close {
            connection.close_session().await;
        }
        end
    }

    /// Sends what the engine asks for and feeds it the replies, until there are none or the time slice is spent.
    fn exchange_until_idle(
        &mut self,
        connection: &mut Connection,
        exchange: &mut Exchange,
        cx: &mut Context<'_>,
    ) -> Poll<Pause> {
        let Connection { client, task, socket, .. } = connection;
        if let Some(socket) = socket {
            socket.wake_on_arrival(cx);
        }
        let began = Time::now();
        let mut out_of_time = false;
        loop {
            let requests = match self.take_commands(exchange, cx) {
                Ok(requests) => requests,
                Err(end) => return Poll::Ready(Pause::Ended(end)),
            };
            let connected = match socket {
                Some(socket) if requests >= BATCH => socket.in_one_piece(|| poll_task(task, client, cx)),
                _ => poll_task(task, client, cx),
            };
            if !connected {
                return Poll::Ready(Pause::Ended(End::Broken));
            }
            // Not earlier, so that what the last replies called for is already on its way.
            if out_of_time {
                return Poll::Ready(Pause::OutOfTime);
            }
            let events = match exchange.take_events(cx) {
                Ok(events) if events.is_empty() => return Poll::Pending,
                Ok(events) if events.iter().any(is_denial) => return Poll::Ready(Pause::Denied(events)),
                Ok(events) => events,
                Err(_) => return Poll::Ready(Pause::Ended(End::Broken)),
            };
            self.feed(events);
            out_of_time = Time::now() - began > TIME_SLICE;
        }
    }

    /// Carries out every command that is queued. Returns how many were requests.
    fn take_commands(&mut self, exchange: &mut Exchange, cx: &mut Context<'_>) -> Result<usize, End> {
        let mut requests = 0;
        while let Poll::Ready(command) = pin!(unconstrained(self.commands.recv())).poll(cx) {
            match command {
                None => return Err(End::Closed),
                Some(Command::Abandon) => return Err(End::Abandoned),
                Some(Command::Unwatch(id)) => exchange.unwatch(id),
                Some(Command::Send(id, request)) => {
                    exchange.send(id, request);
                    requests += 1;
                }
            }
        }
        Ok(requests)
    }
}

fn is_denial(event: &Event) -> bool {
    matches!(event, Event::Reply(_, Reply::Failed(_, Fault::NoAuth)))
}

/// The engine acts once, after the last of the events.
fn feed(engine: &impl SharedEngine, session: SessionId, events: impl IntoIterator<Item = Event>) {
    engine.with(|engine, now| {
        for event in events {
            engine.handle_event(session, event, now);
        }
    });
}

/// Drops the requests that were meant for a lost connection, until the session is closed or abandoned.
async fn discard_requests(commands: &mut UnboundedReceiver<Command>) -> End {
    loop {
        match commands.recv().await {
            None => return End::Closed,
            Some(Command::Abandon) => return End::Abandoned,
            Some(Command::Send(..) | Command::Unwatch(_)) => {}
        }
    }
}
