//! Which servers to reach, and one attempt at reaching one.

use std::hash::{BuildHasher, RandomState};
use std::path::PathBuf;
use std::time::Duration;

use rustls::pki_types::ServerName;
use zookeeper_client::{Client, Error, SessionInfo};

use super::Credentials;
use super::dialer::Dialer;
use super::socket::send_without_delay;
use crate::{Problem, Reason};

#[derive(Clone)]
pub struct Ensemble {
    /// In an order of this process's own, so that clients spread over the servers.
    servers: Vec<(String, u16)>,
    chroot: String,
    credentials: Option<PathBuf>,
    digests: Vec<String>,
}

impl Ensemble {
    /// `servers` is ZooKeeper's connect string, `HOST:PORT,…[/CHROOT]`. `credentials` is read at each connection.
    pub fn new(servers: &str, credentials: Option<PathBuf>) -> Result<Ensemble, Problem> {
        let invalid = |what: String| {
            Reason::InvalidRequest.because(format!("{what}: write the servers like zk-0:2181,zk-1:2181[/chroot]"))
        };
        let (list, chroot) = servers.trim().split_at(servers.trim().find('/').unwrap_or(servers.trim().len()));
        let chroot = chroot.trim_end_matches('/');
        if chroot.split('/').skip(1).any(|part| matches!(part, "" | "." | "..") || part.contains(char::is_control)) {
            return Err(invalid(format!("{chroot:?} is not a znode path")));
        }
        let parse = |server: &str| {
            let (host, port) = match server.trim().rsplit_once(':') {
                Some((host, port)) if !port.ends_with(']') => (host, port.parse().ok().filter(|port| *port > 0)?),
                _ => (server.trim(), 2181),
            };
            let host = host.trim_start_matches('[').trim_end_matches(']');
            ServerName::try_from(host).is_ok().then(|| (host.to_owned(), port))
        };
        let parsed =
            list.split(',').map(|server| parse(server).ok_or_else(|| invalid(format!("{server:?} is not a server"))));
        let mut servers = parsed.collect::<Result<Vec<_>, _>>()?;
        let order = RandomState::new();
        servers.sort_by_key(|server| order.hash_one(server));
        Ok(Ensemble { servers, chroot: chroot.into(), credentials, digests: Vec::new() })
    }

    /// Adds an identity, `user:password`, to those in the credentials folder.
    pub fn with_digest(mut self, digest: String) -> Ensemble {
        self.digests.push(digest);
        self
    }

    pub fn credentials(&self) -> Result<Credentials, Problem> {
        let mut credentials = self.credentials.as_deref().map(Credentials::load).transpose()?.unwrap_or_default();
        credentials.digests.extend(self.digests.iter().cloned());
        Ok(credentials)
    }

    pub(super) fn size(&self) -> usize {
        self.servers.len()
    }

    pub(super) fn port(&self, server: usize) -> u16 {
        self.servers[server].1
    }

    /// Opens a session, giving up once each server has failed. `Client::session_timeout` then says what the server granted.
    ///
    /// The client's own reconnection loses watches under SASL and beyond 128 KiB of watched paths, and holds requests
    /// back while it lasts. Drop the client at its first change of state, and connect again.
    pub async fn connect(&self, timeout: Duration) -> Result<Client, Problem> {
        let mut dialer = Dialer::new(self, timeout, 0);
        loop {
            let server = dialer.next().await?;
            match self.attempt(server, timeout, None).await {
                Ok(client) => return Ok(client),
                Err(problem) => dialer.failed(server, problem),
            }
        }
    }

    pub(super) async fn accepts(&self, server: usize, timeout: Duration) -> bool {
        let (host, port) = &self.servers[server];
        let connect = tokio::net::TcpStream::connect((host.as_str(), *port));
        matches!(tokio::time::timeout(patience(timeout), connect).await, Ok(Ok(_)))
    }

    /// Tries one server. `SessionExpired` means that the session to `resume` is over.
    pub(super) async fn attempt(
        &self,
        server: usize,
        timeout: Duration,
        resume: Option<SessionInfo>,
    ) -> Result<Client, Problem> {
        let (host, port) = &self.servers[server];
        let credentials = self.credentials()?;
        let patience = patience(timeout);
        let connector = Client::connector().with_session_timeout(timeout).with_connection_timeout(patience);
        let mut connector = credentials.apply(connector.with_fail_eagerly())?;
        if let Some(session) = resume {
            connector = connector.with_session(session);
        }
        let scheme = if credentials.ca.is_some() { "tcp+tls" } else { "tcp" };
        let address = if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
        match connector.connect(&format!("{scheme}://{address}{}", self.chroot)).await {
            Ok(client) => {
                send_without_delay();
                Ok(client)
            }
            Err(Error::SessionExpired) => Err(Reason::SessionExpired.because("ZooKeeper expired the session")),
            Err(Error::AuthFailed) => Err(unauthenticated()),
            Err(_) => Err(match tokio::time::timeout(patience / 4, credentials.diagnose_tls(host, *port)).await {
                Ok(Some(why)) => Reason::TlsFailed.because(format!(
                    "TLS to ZooKeeper at {address} failed ({why}): check ca.crt, tls.crt, tls.key and the port"
                )),
                _ => self.unreachable(),
            }),
        }
    }

    pub(super) fn unreachable(&self) -> Problem {
        let mut servers: Vec<_> = self.servers.iter().map(|(host, port)| format!("{host}:{port}")).collect();
        servers.sort();
        Reason::ZooKeeperUnreachable.because(format!(
            "no ZooKeeper server answers at {}: check the addresses, that a majority of the servers is up, and \
             that ca.crt is given if the port is for TLS",
            servers.join(",")
        ))
    }
}

pub(super) fn unauthenticated() -> Problem {
    Reason::AuthenticationFailed
        .because("ZooKeeper refused to authenticate this client: check sasl-username and sasl-password")
}

/// How long a server may be silent. A holder then has time to try another, and its rounds come too often to need pings.
fn patience(session_timeout: Duration) -> Duration {
    (session_timeout / 3).min(Duration::from_secs(20))
}
