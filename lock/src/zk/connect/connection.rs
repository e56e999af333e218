//! One connection to one server, from its handshake until it is dropped.
//!
//! The client crate serves a connection in a task that reconnects by itself. That would replay requests that nobody
//! waits for, lose watches under SASL, hide a changed timeout, and give up on a session that is still alive. So we take
//! that task over, drop it with its connection, and resume the session on a new client.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Mutex;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::time::timeout;
use zookeeper_client::{Client, Connector, Error, SessionInfo, SessionState};

use super::credentials::Credentials;
use super::ensemble::Ensemble;
use super::resolver::Endpoint;
use super::socket::Socket;
use super::tls;
use super::tunnel::Tunnel;
use crate::zk::errors::is_connection_error;
use crate::{Problem, Reason, Time, Token};

/// How long closing a session waits for the server's answer.
const CLOSE_PATIENCE: Duration = Duration::from_secs(1);
const TOO_OLD: &str = "zklock needs ZooKeeper 3.6 or later";

/// Reads and writes for a client, and does nothing unless it is polled.
pub type Task = BoxFuture<'static, ()>;

/// Dropping it sends nothing, and leaves the session to be resumed or to expire.
pub struct Connection {
    pub client: Client,
    pub task: Task,
    pub socket: Option<Socket>,
    /// No later than the handshake was sent.
    pub asked_at: Time,
    /// Those that the handshake showed.
    pub credentials: Credentials,
    /// As it was just before the handshake.
    pub floor: Option<Token>,
}

/// How long a server may be silent. A holder then has time to try another, and its rounds come too often to need pings.
pub fn patience(session_timeout: Duration) -> Duration {
    (session_timeout / 3).min(Duration::from_secs(20))
}

/// Whether the problem is that the servers are older than ZooKeeper 3.6, which trying again will not mend.
pub fn is_server_too_old(problem: &Problem) -> bool {
    problem.reason == Reason::ZooKeeperError && problem.message.starts_with(TOO_OLD)
}

impl Connection {
    /// Tries one address. `SessionExpired` means that the session to `resume` is over.
    pub async fn open(
        ensemble: &Ensemble,
        endpoint: &Endpoint,
        session_timeout: Duration,
        resume: Option<&SessionInfo>,
    ) -> Result<Connection, Problem> {
        let (asked_at, patience) = (Time::now(), patience(session_timeout));
        let credentials = ensemble.load_credentials().await?;
        let floor = ensemble.load_floor().await?;
        let connector = Client::connector().with_session_timeout(session_timeout).with_connection_timeout(patience);
        let mut connector = credentials.apply(connector.with_fail_eagerly())?;
        if let Some(session) = resume {
            connector = connector.with_session(session.clone());
        }

        let attempt = async {
            let (client, mut task, peer) =
                connect(connector, endpoint, ensemble.chroot(), &credentials, patience).await?;
            let socket = Socket::find(peer).await;
            check_version(&client, &mut task).await?;
            Ok((client, task, socket))
        };
        match attempt.await {
            Ok((client, task, socket)) => Ok(Connection { client, task, socket, asked_at, credentials, floor }),
            Err(Error::SessionExpired) => Err(Reason::SessionExpired.because("ZooKeeper expired the session")),
            Err(Error::AuthFailed) => Err(Reason::AuthenticationFailed
                .because("ZooKeeper refused to authenticate this client: check sasl-username and sasl-password")),
            Err(Error::Unimplemented) => Err(Reason::ZooKeeperError
                .because(format!("{TOO_OLD}, and the server at {endpoint} is older: upgrade the ensemble"))),
            // A diagnosis costs another handshake, of a server that is silent or that a crowd may be coming to. If resuming
            // goes on failing, a new session is tried, and that gets one.
            Err(_) if resume.is_some() || Time::now() - asked_at >= patience => Err(ensemble.unreachable()),
            Err(_) => match timeout(patience / 4, tls::diagnose(&credentials, endpoint)).await {
                Ok(Some(why)) => Err(Reason::TlsFailed.because(format!(
                    "TLS to ZooKeeper at {endpoint} failed ({why}): check ca.crt, tls.crt, tls.key and the port"
                ))),
                _ => Err(ensemble.unreachable()),
            },
        }
    }

    /// Ends the session, and with it all its ephemeral znodes. No clone of the client may be left.
    pub async fn close_session(self) {
        drop(self.client);
        let _ = timeout(CLOSE_PATIENCE, self.task).await;
    }
}

/// Lets the task read and write. Once this returns false the task is about to reconnect, and must not be polled again.
pub fn poll_task(task: &mut Task, client: &Client, cx: &mut Context<'_>) -> bool {
    task.poll_unpin(cx).is_pending() && client.state() == SessionState::SyncConnected
}

/// Makes the handshake. Returns the client, its task, and the address that the client's own socket leads to.
async fn connect(
    connector: Connector,
    endpoint: &Endpoint,
    chroot: &str,
    credentials: &Credentials,
    patience: Duration,
) -> Result<(Client, Task, SocketAddr), Error> {
    let uses_tls = credentials.ca.is_some();
    if !(uses_tls && endpoint.has_name()) {
        let scheme = if uses_tls { "tcp+tls" } else { "tcp" };
        let (client, task) =
            connect_keeping_task(connector, format!("{scheme}://{}{chroot}", endpoint.address)).await?;
        return Ok((client, task, endpoint.address));
    }
    let Ok(Ok(mut tunnel)) = timeout(patience, Tunnel::open(credentials, endpoint)).await else {
        return Err(Error::ConnectionLoss);
    };
    let entrance = tunnel.entrance;
    let connector = connector.with_tls(tunnel.client_options.clone());
    let (client, task) = tunnel.carry(connect_keeping_task(connector, format!("tcp+tls://{entrance}{chroot}"))).await?;
    Ok((client, async move { tunnel.carry(task).await }.boxed(), entrance))
}

/// Connects, and keeps the task that the client crate would spawn.
async fn connect_keeping_task(connector: Connector, connect_string: String) -> Result<(Client, Task), Error> {
    struct TaskCatcher(Mutex<Option<Task>>);
    impl spawns::Spawn for TaskCatcher {
        fn spawn(&self, task: spawns::Task) {
            *self.0.lock().expect("not poisoned") = Some(Pin::from(task.future));
        }
    }
    let catcher = TaskCatcher(Mutex::default());
    let mut connecting = Box::pin(connector.connect(&connect_string));
    let client = poll_fn(|cx| {
        let _scope = spawns::enter(&catcher);
        connecting.as_mut().poll(cx)
    })
    .await?;
    let task = catcher.0.into_inner().expect("not poisoned").expect("connecting spawns the connection's task");
    Ok((client, task))
}

/// Fails with `Unimplemented` on a server older than 3.6, which lacks the request that resuming a session needs.
///
/// The handshake tells no version, and four-letter words are often turned off. Each connection asks anew, since one
/// address can lead to servers of several versions during an upgrade.
async fn check_version(client: &Client, task: &mut Task) -> Result<(), Error> {
    let mut answer = pin!(client.list_ephemerals("/zklock-version-check"));
    poll_fn(|cx| {
        let connected = poll_task(task, client, cx);
        match answer.as_mut().poll(cx) {
            Poll::Ready(Err(error)) if error == Error::Unimplemented || is_connection_error(&error) => {
                Poll::Ready(Err(error))
            }
            _ if !connected => Poll::Ready(Err(Error::ConnectionLoss)),
            // Any other refusal, such as throttling, comes from a server that knows the request.
            Poll::Ready(_) => Poll::Ready(Ok(())),
            Poll::Pending => Poll::Pending,
        }
    })
    .await
}
