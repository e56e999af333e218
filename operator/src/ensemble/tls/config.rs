//! What the chart asks of the bundled ensemble's TLS.

use std::time::Duration;

use clap::Args;
use zklock_lock::duration;

use super::state::Mode;

/// The flags for the bundled ensemble's TLS.
#[derive(Args, Clone, Debug)]
#[group(id = "tls")]
pub struct Config {
    /// The bundled ensemble's StatefulSet. Its certificates are kept in the Secret NAME-tls
    #[arg(long, env = "ZKLOCK_BUNDLED_NAME", requires = "bundled_hosts")]
    pub(crate) bundled_name: Option<String>,
    /// Every name by which clients reach the bundled servers
    #[arg(long, env = "ZKLOCK_BUNDLED_HOSTS", value_delimiter = ',')]
    pub(super) bundled_hosts: Vec<String>,
    /// Whether the bundled ensemble takes TLS, and whether it takes anything else
    #[arg(long, env = "ZKLOCK_BUNDLED_TLS", default_value = "off", requires = "bundled_name")]
    pub(super) bundled_tls: Mode,
    /// How long its certificates are valid. They are rotated after two thirds of that
    #[arg(long, env = "ZKLOCK_BUNDLED_TLS_LIFETIME", default_value = "8760h", value_parser = lifetime)]
    pub(super) bundled_tls_lifetime: Duration,
    /// How long kubelets may take to bring a changed Secret to running pods
    #[arg(long, env = "ZKLOCK_BUNDLED_TLS_DELIVERY_TIME", default_value = "2m", value_parser = duration::parse)]
    pub(super) bundled_tls_delivery_time: Duration,
}

fn lifetime(text: &str) -> Result<Duration, String> {
    let lifetime = duration::parse(text).map_err(|error| error.to_string())?;
    if lifetime < Duration::from_secs(3600) {
        return Err("use 1h or more, since a rotation restarts every server three times".into());
    }
    Ok(lifetime)
}
