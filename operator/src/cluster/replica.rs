//! Who this process is in the cluster.

use clap::Args;

/// One of an install's operator pods.
#[derive(Args, Clone, Debug)]
pub struct Replica {
    /// The name of the operator's Service, Lease and webhook configurations
    #[arg(long = "name", value_name = "NAME", env = "ZKLOCK_NAME", default_value = "zklock")]
    pub install: String,
    /// The operator's own namespace
    #[arg(long, env = "POD_NAMESPACE")]
    pub namespace: String,
    /// This replica's name in the Lease
    #[arg(long, env = "POD_NAME")]
    pub pod_name: String,
}
