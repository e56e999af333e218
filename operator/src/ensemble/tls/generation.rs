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

use std::time::Duration;

use rcgen::ExtendedKeyUsagePurpose::{self, ClientAuth, ServerAuth};
use rcgen::{BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose};
use serde::{Deserialize, Serialize};

use super::Seconds;

/// For a node whose clock is behind ours.
const BACKDATED: Seconds = 3600;

/// A certificate and its key, as PEM. The key is PKCS#8 on P-256, which ZooKeeper can read.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Pair {
    /// The certificate.
    pub certificate: String,
    /// Its private key.
    pub key: String,
}

impl Pair {
    /// Both in one file, as ZooKeeper's server and its Java client read them.
    pub fn key_store(&self) -> String {
        format!("{}{}", self.key, self.certificate)
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Authority {
    /// Unique, because ZooKeeper trusts only one authority of each name.
    pub name: String,
    pub pair: Pair,
    pub issued: Seconds,
    pub expires: Seconds,
}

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

    /// When two thirds of its life are over.
    pub fn due(&self) -> Seconds {
        self.expires() - self.expires().saturating_sub(self.client_authority.issued) / 3
    }
}

/// rcgen's default is P-384, which would make each of ZooKeeper's handshakes several times as slow.
fn new_key() -> Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
}

impl Authority {
    fn new(purpose: &str, now: Seconds, lifetime: Seconds) -> anyhow::Result<Authority> {
        let key = new_key()?;
        let unique: String = key.public_key_raw()[1..9].iter().map(|byte| format!("{byte:02x}")).collect();
        let mut authority = Authority {
            name: format!("zklock {purpose} {unique}"),
            pair: Pair { certificate: String::new(), key: key.serialize_pem() },
            issued: now,
            expires: now + lifetime,
        };
        authority.pair.certificate = authority.own_params()?.self_signed(&key)?.pem();
        Ok(authority)
    }

    /// A certificate that has no host name and cannot serve, so its owner cannot pose as a server.
    pub fn issue_client(&self, name: &str) -> anyhow::Result<Pair> {
        self.issue(name, &[], &[ClientAuth])
    }

    fn issue(&self, name: &str, hosts: &[String], uses: &[ExtendedKeyUsagePurpose]) -> anyhow::Result<Pair> {
        let mut params = self.params(name, hosts)?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = uses.to_vec();
        params.use_authority_key_identifier_extension = true;
        let issuer = Issuer::new(self.own_params()?, KeyPair::from_pem(&self.pair.key)?);
        let key = new_key()?;
        Ok(Pair { certificate: params.signed_by(&key, &issuer)?.pem(), key: key.serialize_pem() })
    }

    fn own_params(&self) -> anyhow::Result<CertificateParams> {
        let mut params = self.params(&self.name, &[])?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok(params)
    }

    fn params(&self, name: &str, hosts: &[String]) -> anyhow::Result<CertificateParams> {
        let at = |seconds| rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(seconds);
        let mut params = CertificateParams::new(hosts)?;
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CommonName, name);
        params.not_before = at(self.issued.saturating_sub(BACKDATED));
        params.not_after = at(self.expires);
        Ok(params)
    }
}

#[cfg(test)]
mod tests {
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
