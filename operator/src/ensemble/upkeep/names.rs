//! The hosts file in which the server finds its peers.
//!
//! A server looks every peer up for each vote that it gets. From a file, that never waits for DNS, and still follows a
//! Service that is made again with another address. The server's JVM asks nothing but this file.

use std::net::{IpAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use futures::future::try_join_all;
use tokio::task::spawn_blocking;

use super::folders::unless_gone;
use crate::cluster::api::Retry;

const INTERVAL: Duration = Duration::from_secs(5);

/// A peer's name, and its address if DNS gave one.
type Answer = (String, Option<IpAddr>);

pub async fn run(hosts_file: PathBuf, names: Vec<String>) {
    let mut retry = Retry::default();
    loop {
        let pause = match refresh(hosts_file.clone(), &names).await {
            Ok(()) => {
                retry.succeeded();
                INTERVAL
            }
            Err(error) => retry.failed("look the servers up", &error),
        };
        tokio::time::sleep(pause).await;
    }
}

async fn refresh(hosts_file: PathBuf, names: &[String]) -> io::Result<()> {
    let lookups = names.iter().map(|name| {
        let name = name.clone();
        spawn_blocking(|| look_up(name))
    });
    let answers = try_join_all(lookups).await?;
    let unknown = answers.iter().find(|(_, address)| address.is_none()).map(|(name, _)| name.clone());
    spawn_blocking(move || write(&hosts_file, &answers)).await??;
    unknown.map_or(Ok(()), |name| Err(io::Error::other(format!("DNS gives no address for {name}"))))
}

fn look_up(name: String) -> Answer {
    let address = (name.as_str(), 0).to_socket_addrs().ok().and_then(|mut all| all.next());
    (name, address.map(|address| address.ip()))
}

/// A name that has no answer keeps its line.
fn write(hosts_file: &Path, answers: &[Answer]) -> io::Result<()> {
    let old = unless_gone(fs::read_to_string(hosts_file))?.unwrap_or_default();
    let peers = answers.iter().filter_map(|(name, address)| match address {
        Some(address) => Some(format!("{address} {name}\n")),
        None => old.split_inclusive('\n').find(|line| line.ends_with(&format!(" {name}\n"))).map(String::from),
    });
    let new = peers.collect::<String>() + &unless_gone(fs::read_to_string("/etc/hosts"))?.unwrap_or_default();
    if new != old {
        let draft = hosts_file.with_extension("new");
        fs::write(&draft, new)?;
        fs::rename(draft, hosts_file)?;
    }
    Ok(())
}
