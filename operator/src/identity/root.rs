//! The install's one secret. Every password derives from it, so the operator never needs to read one back.

use std::collections::BTreeMap;

use anyhow::Context;
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use zklock_lock::acl::Policy;

use crate::cluster::api::{Retry, call};
use crate::pki::Pair;

/// Not part of the chart, so that it outlives an uninstall as ZooKeeper's data does.
pub const SECRET: &str = "zklock-operator-credential";
const KEY: &str = "secret";

pub struct Root(hmac::Key);

impl Root {
    pub fn new(secret: &[u8]) -> Root {
        Root(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    /// Reads the secret, which the first replica to ask makes.
    pub async fn load(client: Client, namespace: &str) -> anyhow::Result<Root> {
        let secrets = Api::<Secret>::namespaced(client, namespace);
        let mut random = [0; 32];
        aws_lc_rs::rand::fill(&mut random).ok().context("the system gives no random numbers")?;
        let fresh = Secret {
            metadata: ObjectMeta { name: Some(SECRET.into()), ..ObjectMeta::default() },
            string_data: Some(BTreeMap::from([(KEY.into(), URL_SAFE_NO_PAD.encode(random))])),
            ..Secret::default()
        };
        let mut retry = Retry::default();
        let secret = loop {
            let get_or_create = async {
                match secrets.get_opt(SECRET).await? {
                    Some(secret) => Ok(secret),
                    None => secrets.create(&PostParams::default(), &fresh).await,
                }
            };
            match call(get_or_create).await {
                Ok(secret) => break secret,
                Err(error) => tokio::time::sleep(retry.failed("load the operator's credential", &error)).await,
            }
        };
        let bytes = secret.data.and_then(|mut data| data.remove(KEY)).filter(|bytes| bytes.0.len() >= 16);
        let cure = || format!("Secret {namespace}/{SECRET} needs a key {KEY:?} of 16 bytes or more: restore it");
        Ok(Root::new(&bytes.with_context(cure)?.0))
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
        URL_SAFE_NO_PAD.encode(hmac::sign(&self.0, purpose.as_bytes()))
    }
}
