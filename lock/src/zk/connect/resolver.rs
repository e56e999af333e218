//! The addresses of the servers' names, looked up in the background and remembered.
//!
//! A look-up cannot be cancelled, and may take far longer than a lease. So each runs on a thread of its own, which
//! nothing joins, and a name has at most one at a time.

use std::fmt;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use tokio::sync::watch;

use crate::Time;

/// Older addresses are looked up again when they are next used.
pub const MAX_AGE: Duration = Duration::from_secs(30);

/// One address of one server.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    /// As the user wrote it. TLS verifies this, and not the address.
    pub host: String,
    pub address: SocketAddr,
}

impl Endpoint {
    pub fn has_name(&self) -> bool {
        self.host.parse::<IpAddr>().is_err()
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.has_name() { write!(f, "{} ({})", self.host, self.address) } else { self.address.fmt(f) }
    }
}

/// One entry of the connect string.
pub struct Server {
    host: String,
    port: u16,
    addresses: Vec<SocketAddr>,
    is_name: bool,
    looking_up: bool,
    /// When the last look-up ended.
    looked_up: Option<Time>,
    /// Why the last look-up failed.
    error: Option<String>,
}

impl Server {
    pub fn new(host: &str, port: u16) -> Server {
        let addresses: Vec<_> = host.parse().into_iter().map(|ip| SocketAddr::new(ip, port)).collect();
        let is_name = addresses.is_empty();
        Server { host: host.into(), port, addresses, is_name, looking_up: false, looked_up: None, error: None }
    }

    fn is_older_than(&self, age: Duration) -> bool {
        self.is_name && self.looked_up.is_none_or(|at| Time::now() - at >= age)
    }

    fn awaits_first_answer(&self) -> bool {
        self.is_name && self.looked_up.is_none()
    }

    fn record(&mut self, answer: io::Result<Vec<SocketAddr>>) {
        self.looking_up = false;
        self.looked_up = Some(Time::now());
        match answer {
            Ok(addresses) => {
                self.addresses = addresses;
                self.error = None;
            }
            Err(error) => {
                // Addresses outlast a resolver that is down. Those of a name that is gone may be another host's by now.
                if is_unknown_name(&error) {
                    self.addresses.clear();
                }
                self.error = Some(error.to_string());
            }
        }
    }
}

/// The standard library gives only the text of the C library's error. These are glibc's two, and musl's.
fn is_unknown_name(error: &io::Error) -> bool {
    let text = error.to_string();
    ["not known", "No address associated", "does not resolve"].iter().any(|words| text.contains(words))
}

/// Clones share what they know, so all the sessions of a process share each look-up.
#[derive(Clone)]
pub struct Resolver(watch::Sender<Vec<Server>>);

impl Resolver {
    pub fn new(servers: Vec<Server>) -> Resolver {
        Resolver(watch::Sender::new(servers))
    }

    /// Every address that is known now.
    pub fn endpoints(&self) -> Vec<Endpoint> {
        let mut endpoints = Vec::new();
        for server in self.0.borrow().iter() {
            endpoints.extend(server.addresses.iter().map(|&address| Endpoint { host: server.host.clone(), address }));
        }
        endpoints
    }

    /// Marked each time that a look-up ends.
    pub fn answers(&self) -> watch::Receiver<Vec<Server>> {
        self.0.subscribe()
    }

    /// Whether some name has yet to be looked up to the end for the first time.
    pub fn awaits_first_answer(&self) -> bool {
        self.0.borrow().iter().any(Server::awaits_first_answer)
    }

    /// Ends once no address that is older than [`MAX_AGE`] is being looked up again.
    pub async fn old_addresses_checked(&self) {
        let in_doubt =
            |server: &Server| server.looking_up && !server.addresses.is_empty() && server.is_older_than(MAX_AGE);
        let _ = self.answers().wait_for(|servers| !servers.iter().any(in_doubt)).await;
    }

    /// Starts to look up each name whose last look-up ended at least `age` ago.
    pub fn refresh(&self, age: Duration) {
        self.0.send_if_modified(|servers| {
            for (index, server) in servers.iter_mut().enumerate() {
                if !server.looking_up && server.is_older_than(age) {
                    match self.spawn_lookup(index, server.host.clone(), server.port) {
                        Ok(()) => server.looking_up = true,
                        Err(error) => server.record(Err(error)),
                    }
                }
            }
            // There is no answer to tell of yet.
            false
        });
    }

    fn spawn_lookup(&self, index: usize, host: String, port: u16) -> io::Result<()> {
        let servers = self.0.clone();
        let look_up = move || {
            let answer = (host, port).to_socket_addrs().map(Iterator::collect);
            servers.send_modify(|servers| servers[index].record(answer));
        };
        std::thread::Builder::new().name("resolver".into()).spawn(look_up).map(drop)
    }

    /// The servers as the user wrote them, each with what keeps its name from resolving.
    pub fn describe(&self) -> String {
        let describe = |server: &Server| match &server.error {
            Some(error) => format!("{}:{} ({error})", server.host, server.port),
            None if server.awaits_first_answer() => format!("{}:{} (no answer from DNS yet)", server.host, server.port),
            None => format!("{}:{}", server.host, server.port),
        };
        let mut servers: Vec<_> = self.0.borrow().iter().map(describe).collect();
        servers.sort();
        servers.join(",")
    }
}
