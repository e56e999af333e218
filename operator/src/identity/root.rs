//! The install's one secret. Every password derives from it, so the operator never needs to read one back.

use anyhow::Context;
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use zklock_lock::acl::Policy;

use crate::pki::Pair;

#[derive(Clone, PartialEq, Eq)]
pub struct Root(Vec<u8>);

impl Root {
    pub fn new(secret: &[u8]) -> Root {
        Root(secret.into())
    }

    pub(super) fn generate() -> anyhow::Result<Root> {
        let mut random = [0; 32];
        aws_lc_rs::rand::fill(&mut random).ok().context("the system gives no random numbers")?;
        Ok(Root(URL_SAFE_NO_PAD.encode(random).into()))
    }

    pub(super) fn secret(&self) -> &[u8] {
        &self.0
    }

    /// Marks the definitions that this install wrote.
    pub fn owner(&self) -> String {
        self.derive("owner")[..16].to_owned()
    }

    /// The operator's digest credential.
    pub fn admin(&self) -> String {
        self.digest("zklock-operator")
    }

    /// A namespace's digest credential.
    pub fn tenant(&self, namespace: &str) -> String {
        self.digest(&format!("zklock.{namespace}"))
    }

    pub fn acl_policy(&self, namespace: &str) -> Policy {
        Policy::Tenant { admin: self.admin(), tenant: self.tenant(namespace) }
    }

    /// Lets the operator recognise a certificate that it issued, and that no one has changed since.
    pub fn seal(&self, namespace: &str, authority: &str, pair: &Pair) -> String {
        self.derive(&["certificate", namespace, authority, &pair.certificate, &pair.key].join("\0"))
    }

    fn digest(&self, user: &str) -> String {
        format!("{user}:{}", self.derive(user))
    }

    fn derive(&self, purpose: &str) -> String {
        URL_SAFE_NO_PAD.encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.0), purpose.as_bytes()))
    }
}
