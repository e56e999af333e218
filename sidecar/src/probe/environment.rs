//! What the operator has put in a wrapped container's variables.

use anyhow::{Context, Result, bail};
use zklock_contract::probes::{Port, Probes};
use zklock_contract::variables::{POD_IP, PROBES};

pub fn probes_from_env() -> Result<Probes> {
    let cure = "the operator sets it on a container that zklock.dev/run names";
    let text = std::env::var(PROBES).ok().with_context(|| format!("{PROBES} is not set: {cure}"))?;
    Probes::parse(&text).with_context(|| format!("{PROBES} is not valid ({cure})"))
}

pub fn port_number(port: &Port) -> Result<u16> {
    match port {
        Port::Number(number) => Ok(*number),
        Port::UnknownName(name) => bail!("the container has no port named {name:?}"),
    }
}

/// The kubelet never probes `localhost`, so a server that listens only there fails its probes here too.
pub fn host_or_pod_ip(host: Option<&str>) -> Result<String> {
    match host {
        Some(host) if !host.is_empty() => Ok(host.to_owned()),
        _ => std::env::var(POD_IP).ok().with_context(|| format!("{POD_IP} is not set")),
    }
}
