//! Making and loading certificates. When to replace one is for the two rotations: the webhook's in
//! `admission::certificate`, and the bundled ensemble's in `ensemble::tls`.
//!
//! A certificate that is made here is valid from long ago, so no clock is too far behind for it.
//!
//! The names of the fields here are stored in a Secret.

use std::time::Duration;

use anyhow::Context;
use rcgen::ExtendedKeyUsagePurpose::{self, ClientAuth, ServerAuth};
use rcgen::{BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose};
use rustls::RootCertStore;
use rustls::client::verify_server_cert_signed_by_trust_anchor as verify;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};

/// Seconds since 1970, or a span of them.
pub type Seconds = u64;

/// How far the clocks of two API servers may differ.
const SKEW: Seconds = 3600;

/// Whether a stored time can only have come from a clock that was fast.
pub fn is_from_a_fast_clock(stored: Seconds, now: Seconds) -> bool {
    stored > now + SKEW
}

/// A certificate and its key, as PEM. A key that is made here is PKCS#8 on P-256, which ZooKeeper can read.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Pair {
    pub certificate: String,
    pub key: String,
}

impl Pair {
    /// A server's certificate that has no authority, and is trusted directly.
    pub fn self_signed(host: &str, now: Seconds, lifetime: Seconds) -> anyhow::Result<Pair> {
        let mut params = dated(&[host.to_owned()], now + lifetime)?;
        params.extended_key_usages = vec![ServerAuth];
        let key = new_key()?;
        Ok(Pair { certificate: params.self_signed(&key)?.pem(), key: key.serialize_pem() })
    }

    /// Both in one file, as ZooKeeper's server and its Java client read them.
    pub fn key_store(&self) -> String {
        format!("{}{}", self.key, self.certificate)
    }

    /// Whether one who trusts `authority`, a PEM, would accept this from a server at that time.
    pub fn is_valid(&self, authority: &str, at: Seconds) -> bool {
        let check = || -> anyhow::Result<()> {
            let mut roots = RootCertStore::empty();
            roots.add(CertificateDer::from_pem_slice(authority.as_bytes())?)?;
            let own = CertificateDer::from_pem_slice(self.certificate.as_bytes())?;
            let at = UnixTime::since_unix_epoch(Duration::from_secs(at));
            let algorithms = rustls::crypto::aws_lc_rs::default_provider().signature_verification_algorithms;
            Ok(verify(&ParsedCertificate::try_from(&own)?, &roots, &[], at, algorithms.all)?)
        };
        check().is_ok()
    }

    /// Self-signed, and valid only from `start`, as release 0.1.1 dates its certificates.
    #[cfg(test)]
    pub fn starting_at(start: Seconds, lifetime: Seconds) -> Pair {
        let mut params = dated(&["zklock.test".to_owned()], start + lifetime).unwrap();
        params.not_before = params.not_after - Duration::from_secs(lifetime);
        let key = new_key().unwrap();
        Pair { certificate: params.self_signed(&key).unwrap().pem(), key: key.serialize_pem() }
    }

    pub fn certified(&self) -> anyhow::Result<CertifiedKey> {
        certified(self.certificate.as_bytes(), self.key.as_bytes())
    }
}

/// Loads two PEMs to serve with. It fails unless the key is the certificate's.
pub fn certified(chain: &[u8], key: &[u8]) -> anyhow::Result<CertifiedKey> {
    let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<_, _>>().context("tls.crt is not PEM")?;
    let key = PrivateKeyDer::from_pem_slice(key).context("tls.key is not a PEM key")?;
    Ok(CertifiedKey::from_der(chain, key, &rustls::crypto::aws_lc_rs::default_provider())?)
}

/// All that it issues expires when it does.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Authority {
    /// Unique, because ZooKeeper trusts only one authority of each name.
    pub name: String,
    pub pair: Pair,
    pub issued: Seconds,
    pub expires: Seconds,
}

impl Authority {
    pub fn new(purpose: &str, now: Seconds, lifetime: Seconds) -> anyhow::Result<Authority> {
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

    pub fn issue(&self, name: &str, hosts: &[String], uses: &[ExtendedKeyUsagePurpose]) -> anyhow::Result<Pair> {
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
        let mut params = dated(hosts, self.expires)?;
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CommonName, name);
        Ok(params)
    }
}

fn dated(hosts: &[String], expires: Seconds) -> anyhow::Result<CertificateParams> {
    let mut params = CertificateParams::new(hosts)?;
    params.not_before = rcgen::date_time_ymd(2000, 1, 1);
    params.not_after = rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(expires);
    Ok(params)
}

/// rcgen's default is P-384, which would make each of ZooKeeper's handshakes several times as slow.
fn new_key() -> Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
}
