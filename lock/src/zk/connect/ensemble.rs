//! Which servers to reach, and with what credentials.

use std::hash::{BuildHasher, RandomState};
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::pki_types::ServerName;

use super::credentials::Credentials;
use super::resolver::{Endpoint, Resolver, Server};
use crate::{Problem, Reason, Token};

const DEFAULT_PORT: u16 = 2181;

type Issue = dyn Fn() -> Result<Credentials, Problem> + Send + Sync;

/// The way to a ZooKeeper ensemble. Clones share what they learn of the servers' addresses.
#[derive(Clone)]
pub struct Ensemble {
    resolver: Resolver,
    /// Each host, in lower case and with no final dot, and its port.
    servers: Vec<(String, u16)>,
    /// Gives the addresses an order of this process's own, so that clients spread over the servers.
    order: RandomState,
    chroot: String,
    credentials: Option<PathBuf>,
    issue: Option<Arc<Issue>>,
    digests: Vec<String>,
}

impl Ensemble {
    /// `servers` is ZooKeeper's connect string, `HOST:PORT,…[/CHROOT]`. `credentials` is read at each connection.
    pub fn new(servers: &str, credentials: Option<PathBuf>) -> Result<Ensemble, Problem> {
        let invalid = |what: String| {
            Reason::InvalidRequest.because(format!("{what}: write the servers like zk-0:2181,zk-1:2181[/chroot]"))
        };
        let text = servers.trim();
        let (list, chroot) = text.split_at(text.find('/').unwrap_or(text.len()));
        let chroot = chroot.trim_end_matches('/');
        if chroot.split('/').skip(1).any(|part| matches!(part, "" | "." | "..") || part.contains(char::is_control)) {
            return Err(invalid(format!("{chroot:?} is not a znode path")));
        }
        let mut servers = Vec::new();
        for entry in list.split(',') {
            servers.push(parse_server(entry.trim()).ok_or_else(|| invalid(format!("{entry:?} is not a server")))?);
        }
        Ok(Ensemble {
            resolver: Resolver::new(servers.iter().map(|(host, port)| Server::new(host, *port)).collect()),
            servers: servers.iter().map(|(host, port)| (host.trim_end_matches('.').to_lowercase(), *port)).collect(),
            order: RandomState::new(),
            chroot: chroot.into(),
            credentials,
            issue: None,
            digests: Vec::new(),
        })
    }

    /// Whether this connect string has the same chroot and a server in common, and so leads to the same locks.
    pub fn is_named_by(&self, servers: &str) -> bool {
        Ensemble::new(servers, None).is_ok_and(|other| {
            other.chroot == self.chroot && other.servers.iter().any(|server| self.servers.contains(server))
        })
    }

    /// Adds an identity, `user:password`, to those in the credentials folder.
    pub fn with_digest(mut self, digest: String) -> Ensemble {
        self.digests.push(digest);
        self
    }

    /// Where there is no credentials folder, asks `issue` for them at each connection.
    pub fn with_issuer(mut self, issue: impl Fn() -> Result<Credentials, Problem> + Send + Sync + 'static) -> Ensemble {
        self.issue = Some(Arc::new(issue));
        self
    }

    /// What a connection would show to the servers now.
    pub fn credentials(&self) -> Result<Credentials, Problem> {
        let mut credentials = match (&self.credentials, &self.issue) {
            (Some(folder), _) => Credentials::load(folder)?,
            (None, Some(issue)) => issue()?,
            (None, None) => Credentials::default(),
        };
        credentials.digests.extend(self.digests.iter().cloned());
        Ok(credentials)
    }

    /// The same as `credentials`, without keeping the thread while a slow volume is read.
    pub(in crate::zk) async fn load_credentials(&self) -> Result<Credentials, Problem> {
        if self.credentials.is_none() {
            return self.credentials();
        }
        let ensemble = self.clone();
        match tokio::task::spawn_blocking(move || ensemble.credentials()).await {
            Ok(credentials) => credentials,
            Err(error) => Err(Reason::InvalidCredentials.because(format!("cannot read the credentials: {error}"))),
        }
    }

    /// A token that ZooKeeper is known to have reached, if the file `floor` among the credentials gives one.
    pub(in crate::zk) async fn load_floor(&self) -> Result<Option<Token>, Problem> {
        let Some(folder) = &self.credentials else { return Ok(None) };
        let file = folder.join("floor");
        let read = move || match std::fs::read_to_string(file) {
            Ok(text) => text.trim().parse().map(Some).map_err(|problem: Problem| problem.message.into_owned()),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error.to_string()),
        };
        let floor = tokio::task::spawn_blocking(read).await.unwrap_or_else(|error| Err(error.to_string()));
        floor.map_err(|why| {
            Reason::InvalidCredentials.because(format!("cannot use the file `floor` ({why}): mend it or remove it"))
        })
    }

    pub(super) fn resolver(&self) -> &Resolver {
        &self.resolver
    }

    /// Empty, or a path.
    pub(super) fn chroot(&self) -> &str {
        &self.chroot
    }

    /// Whether the connect string is a single IP address.
    pub(super) fn is_one_address(&self) -> bool {
        self.servers.len() == 1 && self.resolver.endpoints().iter().any(|endpoint| !endpoint.has_name())
    }

    /// Puts the endpoints in an order that is random, but the same each time.
    pub(super) fn shuffle(&self, endpoints: &mut [Endpoint]) {
        endpoints.sort_by_key(|endpoint| self.order.hash_one(endpoint));
    }

    pub(super) fn unreachable(&self) -> Problem {
        Reason::ZooKeeperUnreachable.because(format!(
            "no ZooKeeper server answers at {}: check the addresses, that a majority of the servers is up, and \
             that ca.crt is given if the port is for TLS",
            self.resolver.describe()
        ))
    }
}

/// `HOST` or `HOST:PORT`, with an IPv6 address in brackets.
fn parse_server(text: &str) -> Option<(&str, u16)> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !port.ends_with(']') => (host, port.parse().ok()?),
        _ => (text, DEFAULT_PORT),
    };
    let host = host.trim_start_matches('[').trim_end_matches(']');
    if port == 0 || ServerName::try_from(host).is_err() {
        return None;
    }
    Some((host, port))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ensemble_is_known_by_its_chroot_and_any_of_its_servers() {
        let ensemble = Ensemble::new("one:2181,two:2181/locks", None).unwrap();
        for same in ["two:2181,three:2181/locks", "ONE./locks/"] {
            assert!(ensemble.is_named_by(same), "{same}");
        }
        for other in ["three:2181/locks", "one:2182/locks", "one:2181", "one:2181/locks/more", ""] {
            assert!(!ensemble.is_named_by(other), "{other}");
        }
    }
}
