//! One generation of the bundled ensemble's certificates. All of it is made together, and expires together.
//!
//! ```text
//!  client authority ─┬─► the servers' certificate for port 2181: it can only serve
//!                    └─► one for each namespace, and the operator's: they can only connect
//!  peer authority ─────► the servers' certificate for each other
//! ```
//!
//! ZooKeeper checks no names between peers, so whatever their authority signs is a peer. Its key is dropped after that
//! one signature.

use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use serde::{Deserialize, Serialize};

use crate::pki::{Authority, Pair, Seconds, is_from_a_fast_clock};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Generation {
    pub client_authority: Authority,
    pub server: Pair,
    /// The names in `server`.
    pub hosts: Vec<String>,
    pub peer_authority: String,
    pub peer: Pair,
}

impl Generation {
    pub fn new(hosts: &[String], now: Seconds, lifetime: Seconds) -> anyhow::Result<Generation> {
        let clients = Authority::new("clients", now, lifetime)?;
        let peers = Authority::new("peers", now, lifetime)?;
        Ok(Generation {
            server: clients.issue("zookeeper", hosts, &[ServerAuth])?,
            client_authority: clients,
            hosts: hosts.to_vec(),
            peer: peers.issue("zookeeper-peer", hosts, &[ServerAuth, ClientAuth])?,
            peer_authority: peers.pair.certificate,
        })
    }

    pub fn expires(&self) -> Seconds {
        self.client_authority.expires
    }

    /// By the certificates themselves, as clients and peers judge them.
    pub fn is_valid(&self, now: Seconds) -> bool {
        self.server.is_valid(&self.client_authority.pair.certificate, now)
            && self.peer.is_valid(&self.peer_authority, now)
    }

    /// Whether two thirds of its life are over, or it cannot be left to live that long.
    pub fn is_due(&self, now: Seconds) -> bool {
        let (issued, expires) = (self.client_authority.issued, self.expires());
        now >= expires - expires.saturating_sub(issued) / 3 || is_from_a_fast_clock(issued, now) || !self.is_valid(now)
    }
}

#[cfg(test)]
mod tests {
    use rcgen::KeyPair;

    use super::*;

    #[test]
    fn every_key_is_on_p_256() {
        let generation = Generation::new(&["zk".into()], 1_800_000_000, 3600).unwrap();
        let client = generation.client_authority.issue_client("shop").unwrap();
        for pair in [&generation.client_authority.pair, &generation.server, &generation.peer, &client] {
            assert_eq!(KeyPair::from_pem(&pair.key).unwrap().algorithm(), &rcgen::PKCS_ECDSA_P256_SHA256);
        }
    }
}
