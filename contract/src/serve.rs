//! The arguments of `zklock serve`. The fields' comments are its `--help`.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use zklock_lock::duration;
use zklock_service::log::Format;

use crate::words::Words;
use crate::{paths, variables};

/// The flag of [`Serve::await_ready`], for a sidecar that is in its pod already.
pub const AWAIT_READY: &str = "--await-ready";
pub(crate) const SERVERS: &str = "--servers";
pub(crate) const LOCK: &str = "--lock";
pub(crate) const ON_DEMAND: &str = "--on-demand";
pub(crate) const ATTACHED: &str = "--attached";
pub(crate) const INSTALL: &str = "--install";

const DEFAULT_ACCESS: &str = "write";

/// Run the sidecar
#[derive(Clone, Debug, clap::Args)]
pub struct Serve {
    /// Where the locks are
    #[command(flatten)]
    pub zookeeper: ZooKeeper,
    /// The Unix socket to listen on
    #[arg(long, env = variables::SOCKET, value_name = "PATH")]
    pub socket: PathBuf,
    /// What this contender is called in queues
    #[arg(long, value_name = "WHO")]
    pub name: String,
    /// The UID of the pod, by which the operator finds it
    #[arg(long)]
    pub uid: Option<String>,
    /// Contend for this lock. Once a program has called `lead`, only while some `lead` is open
    #[arg(long, value_name = "NAME")]
    pub lock: Option<String>,
    /// The pod's label zklock.dev/lock. Unless it is --lock, as in a copy of the pod, the sidecar takes no lock at all
    #[arg(long, env = variables::POD_LABEL, value_name = "NAME")]
    pub pod_label: Option<String>,
    /// How to contend for --lock, if it is a read-write lock
    #[arg(long, default_value = DEFAULT_ACCESS, value_parser = ["read", "write"])]
    pub access: String,
    /// Do not contend: --lock only names the default lock for client commands
    #[arg(long, conflicts_with_all = ["attached", "health"])]
    pub on_demand: bool,
    /// From the start, contend only while a `zklock run` or a `lead` is open
    #[arg(long, requires = "lock")]
    pub attached: bool,
    /// Contend only while a `zklock run --container NAME` is open for each of these, and run them all under one grant
    #[arg(long = "container", value_name = "NAME", requires = "attached")]
    pub containers: Vec<String>,
    /// The pod's address, to which standbys forward connections while it holds
    #[arg(long, env = variables::POD_IP, value_name = "IP")]
    pub address: Option<IpAddr>,
    /// Go on contending while no `lead` is open
    #[arg(long, requires = "lock", conflicts_with_all = ["attached", "on_demand"])]
    pub always: bool,
    /// Let the next waiter take over as soon as a silent holder's promises end, before its session does. Holds too
    /// [default: on for the --lock of --attached]
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    pub takeover: Option<bool>,
    /// Fail /ready on the TCP address until `zklock run` has said that its command is ready
    #[arg(long, requires = "attached")]
    pub await_ready: bool,
    /// When the application counts as well
    #[command(flatten)]
    pub health: HealthCheck,
    /// Also serve /healthz, /held and /metrics on this TCP address
    #[arg(long, value_name = "[IP]:PORT", value_parser = zklock_service::listen::parse_address)]
    pub listen: Option<SocketAddr>,
    /// The memory that this process may use. Under 128 MiB, it takes fewer holds and connections
    #[arg(long, env = variables::MEMORY_LIMIT, value_name = "BYTES")]
    pub memory_limit: Option<u64>,
    /// The CPU that this process may use. Under 300, it takes fewer holds
    #[arg(long, env = variables::CPU_LIMIT, value_name = "MILLICORES")]
    pub cpu_limit: Option<u64>,
    /// Copy this program to PATH before listening
    #[arg(long, value_name = "PATH")]
    pub install: Option<PathBuf>,
    /// How to write the log, which goes to standard error
    #[arg(long, default_value = "json")]
    pub log_format: Format,
}

/// The flags of every command that talks to ZooKeeper
#[derive(Clone, Debug, PartialEq, clap::Args)]
pub struct ZooKeeper {
    /// ZooKeeper's servers, and optionally a chroot
    #[arg(long, env = "ZKLOCK_SERVERS", value_name = "HOST:PORT,…[/CHROOT]")]
    pub servers: String,
    /// The namespace that the locks are in
    #[arg(long, default_value = "default", value_name = "NS")]
    pub namespace: String,
    /// A folder with any of: digest, sasl-username, sasl-password, ca.crt, tls.crt, tls.key
    #[arg(long, env = "ZKLOCK_CREDENTIALS", value_name = "DIR")]
    pub credentials: Option<PathBuf>,
}

/// The flags that start with --health
#[derive(Clone, Debug, PartialEq, clap::Args)]
pub struct HealthCheck {
    /// Contend only while this http:// URL answers well
    #[arg(long = "health", id = "health", value_name = "URL", requires = "lock")]
    pub url: Option<String>,
    /// With --attached, how long each run of the command has to answer well for the first time
    #[arg(long = "health-start", value_name = "DURATION", default_value = "60s", requires_all = ["health", "attached"])]
    #[arg(value_parser = parse_limit)]
    pub start: Duration,
    /// How long each health check may take
    #[arg(long = "health-timeout", value_name = "DURATION", default_value = "1s", requires = "health")]
    #[arg(value_parser = parse_limit)]
    pub timeout: Duration,
    /// How many failed health checks in a row end a grant
    #[arg(long = "health-failures", value_name = "COUNT", default_value_t = 3, requires = "health")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    pub failures: u32,
}

impl Default for HealthCheck {
    fn default() -> HealthCheck {
        HealthCheck { url: None, start: Duration::from_secs(60), timeout: Duration::from_secs(1), failures: 3 }
    }
}

fn parse_limit(text: &str) -> Result<Duration, String> {
    match duration::parse(text).map_err(|error| error.to_string())? {
        Duration::ZERO => Err("nothing can answer in no time: write it like 5s".into()),
        limit => Ok(limit),
    }
}

impl Serve {
    /// The sidecar of an injected pod, with each thing at its [path](paths) and all else at its default.
    pub fn in_pod(servers: String, namespace: String, name: String) -> Serve {
        Serve {
            zookeeper: ZooKeeper { servers, namespace, credentials: Some(paths::IDENTITY_DIR.into()) },
            socket: paths::SOCKET.into(),
            name,
            uid: None,
            lock: None,
            pod_label: None,
            access: DEFAULT_ACCESS.into(),
            on_demand: false,
            attached: false,
            containers: vec![],
            address: None,
            always: false,
            takeover: None,
            await_ready: false,
            health: HealthCheck::default(),
            listen: None,
            memory_limit: None,
            cpu_limit: None,
            install: Some(paths::BINARY.into()),
            log_format: Format::Json,
        }
    }

    /// What follows the program's name.
    pub fn arguments(&self) -> Vec<String> {
        let (zookeeper, health, usual) = (&self.zookeeper, &self.health, HealthCheck::default());
        let mut words = Words(vec!["serve".into()]);
        words.value(SERVERS, &zookeeper.servers);
        words.values(LOCK, &self.lock);
        words.value("--namespace", &zookeeper.namespace);
        words.value("--name", &self.name);
        words.values("--uid", &self.uid);
        words.value("--socket", self.socket.display());
        words.values(INSTALL, self.install.as_ref().map(|path| path.display()));
        words.values("--credentials", zookeeper.credentials.as_ref().map(|path| path.display()));
        words.value("--log-format", self.log_format.to_possible_value().expect("none is skipped").get_name());
        words.values("--listen", self.listen.map(address));
        words.switch(ON_DEMAND, self.on_demand);
        words.switch(ATTACHED, self.attached);
        words.values("--container", &self.containers);
        words.values("--address", self.address);
        words.switch("--always", self.always);
        words.0.extend(self.takeover.map(|wanted| format!("--takeover={wanted}")));
        words.values("--access", (self.access != DEFAULT_ACCESS).then_some(&self.access));
        words.values("--health", &health.url);
        words.values("--health-start", (health.start != usual.start).then(|| duration::format(health.start)));
        words.values("--health-timeout", (health.timeout != usual.timeout).then(|| duration::format(health.timeout)));
        words.values("--health-failures", (health.failures != usual.failures).then_some(health.failures));
        words.switch(AWAIT_READY, self.await_ready);
        words.values("--pod-label", &self.pod_label);
        words.values("--memory-limit", self.memory_limit);
        words.values("--cpu-limit", self.cpu_limit);
        words.0
    }
}

fn address(address: SocketAddr) -> String {
    if address.ip() == Ipv6Addr::UNSPECIFIED { format!(":{}", address.port()) } else { address.to_string() }
}
