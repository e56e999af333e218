//! The operator's flags. Only the assembly in `run` knows them all: each part takes its own.

use std::path::PathBuf;

use clap::{ArgAction, Args};

use crate::admission;
use crate::cluster::Replica;
use crate::ensemble::tls;
use crate::identity::Namespaces;
use crate::reconcile::Prefixes;

/// The flags of `zklock-operator run`.
#[derive(Args, Clone, Debug)]
pub struct Settings {
    #[command(flatten)]
    pub(crate) replica: Replica,
    /// Reconcile only while holding the Lease. Turn it off only where one replica can ever run
    #[arg(long, env = "ZKLOCK_LEADER_ELECTION", default_value_t = true, action = ArgAction::Set)]
    pub(crate) leader_election: bool,

    /// ZooKeeper, as HOST:PORT,…[/CHROOT]. Sidecars are given the same
    #[arg(long, env = "ZKLOCK_SERVERS")]
    pub(crate) servers: String,
    /// A folder with any of digest, sasl-username, sasl-password, ca.crt, tls.crt and tls.key
    #[arg(long, env = "ZKLOCK_CREDENTIALS")]
    pub(crate) credentials: Option<PathBuf>,
    /// A folder like --credentials, copied into every namespace's identity. Of --credentials, only ca.crt is
    #[arg(long, env = "ZKLOCK_SIDECAR_CREDENTIALS")]
    pub(crate) sidecar_credentials: Option<PathBuf>,
    /// Where each namespace may put interop paths, as JSON: {"team-a":["/legacy"],"*":["/shared"]}
    #[arg(long, env = "ZKLOCK_INTEROP_PREFIXES", default_value = "{}", value_parser = Prefixes::parse)]
    pub(crate) interop_prefixes: Prefixes,
    /// The only namespaces that may use locks and have an identity, as NAME,… By default all may
    #[arg(long, env = "ZKLOCK_NAMESPACES", default_value = "", value_parser = Namespaces::parse)]
    pub(crate) namespaces: Namespaces,
    #[command(flatten)]
    pub(crate) tls: tls::Config,

    #[command(flatten)]
    pub(crate) admission: admission::Config,

    /// Where to serve /healthz, /readyz and /metrics. :PORT means every address
    #[arg(long, env = "ZKLOCK_LISTEN", default_value = ":8080")]
    pub(crate) listen: String,
}
