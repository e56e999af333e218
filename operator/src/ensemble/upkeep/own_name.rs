//! Waiting for DNS to give a new pod's name its new address.
//!
//! Pods that were made under an earlier chart know the servers only by those names, and so do servers that an upgrade
//! has yet to restart. While this server is unready, no rolling update or drain takes the next one from them.

use std::net::IpAddr;
use std::time::Duration;

use tokio::net::lookup_host;
use tokio::time::{sleep, timeout};

/// Twice the 30 s for which CoreDNS is usually set to cache.
const PATIENCE: Duration = Duration::from_secs(60);
/// Each replica of the DNS server has a cache of its own, so one right answer proves little.
const ANSWERS_IN_A_ROW: u32 = 8;

pub async fn wait_until_published(name: &str, addresses: &[IpAddr]) {
    // The kubelet writes the name into the pod's /etc/hosts, where it does not match with a final dot.
    let absolute = format!("{}.", name.trim_end_matches('.'));
    let published = async {
        let mut in_a_row = 0;
        while in_a_row < ANSWERS_IN_A_ROW {
            if resolves_to(&absolute, addresses).await {
                in_a_row += 1;
                sleep(Duration::from_millis(50)).await;
            } else {
                in_a_row = 0;
                sleep(Duration::from_millis(500)).await;
            }
        }
    };
    match timeout(PATIENCE, published).await {
        Ok(()) => tracing::info!(name, "DNS gives this pod's address"),
        Err(_) => tracing::warn!(name, "DNS does not give this pod's address, which readiness no longer waits for"),
    }
}

async fn resolves_to(name: &str, addresses: &[IpAddr]) -> bool {
    match lookup_host((name, 0)).await {
        Ok(mut found) => found.any(|found| addresses.contains(&found.ip())),
        Err(_) => false,
    }
}
