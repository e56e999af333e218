//! Each namespace's ZooKeeper identity, kept in a Secret that its sidecars mount.
//!
//! All derive from the `root` key. `credential` keeps that in the operator's own Secret, with the install's `memory`.

mod credential;
mod memory;
mod namespaces;
mod root;
mod shared;

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, MutexGuard};

pub use credential::{Credential, SECRET as ROOT_SECRET};
use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{Patch, PatchParams};
use kube::runtime::watcher::{self, Event};
use kube::{Api, Client, ResourceExt};
pub use memory::{Memory, Moment};
pub use namespaces::Namespaces;
pub use root::Root;
use serde_json::json;
pub use shared::SharedCredentials;
use tokio::sync::watch;
use zklock_lock::zk::Credentials;

use crate::cluster::api::{self, call};
use crate::ensemble::tls::{Clients, Tls};
use crate::names::{IDENTITY_SECRET, MANAGER};
use crate::pki::Pair;

/// Lists the keys that the operator wrote, since the namespace's owner may add others.
const KEYS: &str = "zklock.dev/keys";
/// See [`Root::seal`].
const SEAL: &str = "zklock.dev/seal";
/// The file with the token that every new node's must be above.
const FLOOR: &str = "floor";

pub struct Identities {
    client: Client,
    pub credential: Credential,
    pub namespaces: Namespaces,
    /// `None` with an external ensemble.
    tls: Option<Arc<Tls>>,
    shared: SharedCredentials,
    hasher: RandomState,
    /// Each namespace's Secret, as last seen.
    present: Mutex<HashMap<String, Present>>,
    is_listed: watch::Sender<bool>,
}

#[derive(Clone)]
struct Present {
    /// Of all its files but the floor.
    fingerprint: u64,
    /// Those that the operator wrote.
    keys: Vec<String>,
    /// The namespace's own digest credential.
    tenant: Option<String>,
    floor: Option<String>,
    certificate: Option<Sealed>,
}

/// A namespace's certificate for the bundled ensemble.
#[derive(Clone)]
struct Sealed {
    pair: Pair,
    seal: String,
}

/// Whether a new floor alone is a reason to write an identity.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Floor {
    Matters,
    CanWait,
}

type Files<'a> = BTreeMap<&'a str, String>;

impl Identities {
    pub fn new(
        client: Client,
        credential: Credential,
        tls: Option<Arc<Tls>>,
        namespaces: Namespaces,
        shared: SharedCredentials,
    ) -> Identities {
        Identities {
            client,
            credential,
            namespaces,
            tls,
            shared,
            hasher: RandomState::new(),
            present: Mutex::default(),
            is_listed: watch::Sender::new(false),
        }
    }

    /// Writes the namespace's Secret, unless it is right already. That of a namespace that may have none is emptied.
    pub async fn ensure(&self, namespace: &str) -> anyhow::Result<()> {
        self.update(namespace, Floor::Matters).await
    }

    async fn update(&self, namespace: &str, new_floor: Floor) -> anyhow::Result<()> {
        self.listed().await;
        let present = self.present().get(namespace).cloned();
        if self.is_withheld(namespace) {
            if let Some(present) = present.filter(|present| !present.keys.is_empty()) {
                self.withdraw(namespace, &present.keys).await?;
            }
            return Ok(());
        }

        let (root, memory) = (self.credential.root(), self.credential.memory());
        let (tenant, floor) = match (memory, present.clone()) {
            (Some(memory), _) => (root.tenant(namespace), memory.floor.map(|floor| floor.to_string())),
            // ZooKeeper has yet to accept this key, so an identity from another may be the one that works.
            (None, Some(Present { tenant: Some(tenant), floor, .. })) => (tenant, floor),
            (None, _) => (root.tenant(namespace), None),
        };
        let mut credentials = self.shared.get()?;
        let (mut seal, mut key_store) = (None, None);
        if let Some(tls) = &self.tls
            && let Some(clients) = tls.for_clients()?
        {
            let seal_of = |pair: &Pair| root.seal(namespace, &clients.issuer.name, pair);
            let pair = match present.as_ref().and_then(|present| present.certificate.as_ref()) {
                Some(kept) if kept.seal == seal_of(&kept.pair) => kept.pair.clone(),
                _ => clients.issuer.issue_client(&format!("zklock.{namespace}"))?,
            };
            seal = Some(seal_of(&pair));
            key_store = Some(pair.key_store());
            credentials.ca = Some(clients.trusted);
            credentials.identity = Some((pair.certificate, pair.key));
        }
        let mut files = files(tenant, credentials);
        files.extend(key_store.map(|text| ("keystore.pem", text)));
        if present.is_some_and(|present| {
            present.fingerprint == self.hasher.hash_one(&files)
                && (new_floor == Floor::CanWait || present.floor == floor)
        }) {
            return Ok(());
        }
        files.extend(floor.map(|floor| (FLOOR, floor)));
        self.write(namespace, files, seal).await
    }

    /// With an identity, the pods of a copy of the cluster would take the original's locks.
    fn is_withheld(&self, namespace: &str) -> bool {
        !self.namespaces.allow(namespace) || self.credential.is_anothers()
    }

    /// The namespaces that still have an identity, and are no longer allowed one.
    pub fn to_withdraw(&self) -> Vec<String> {
        let present = self.present();
        let unwanted = present.iter().filter(|(name, secret)| !secret.keys.is_empty() && self.is_withheld(name));
        unwanted.map(|(name, _)| name.clone()).collect()
    }

    /// The namespaces whose identity does not derive from this key.
    pub async fn of_another_key(&self, root: &Root) -> Vec<String> {
        self.listed().await;
        let tenants = self.tenants().into_iter();
        tenants.filter(|(name, tenant)| *tenant != root.tenant(name)).map(|(name, _)| name).collect()
    }

    /// Each namespace that has an identity, and its digest credential.
    fn tenants(&self) -> Vec<(String, String)> {
        self.present().iter().filter_map(|(name, secret)| Some((name.clone(), secret.tenant.clone()?))).collect()
    }

    async fn listed(&self) {
        let _ = self.is_listed.subscribe().wait_for(|is_listed| *is_listed).await;
    }

    async fn write(&self, namespace: &str, files: Files<'_>, seal: Option<String>) -> anyhow::Result<()> {
        let data: BTreeMap<_, _> =
            files.iter().map(|(key, text)| (key, k8s_openapi::ByteString(text.clone().into_bytes()))).collect();
        let mut annotations = BTreeMap::from([(KEYS, files.keys().copied().collect::<Vec<_>>().join(","))]);
        annotations.extend(seal.map(|seal| (SEAL, seal)));
        let secret = json!({
            "apiVersion": "v1",
            "kind": "Secret",
            "metadata": {
                "name": IDENTITY_SECRET,
                // In a copy of the cluster, pods would use a restored one before the operator had emptied it.
                "labels": {"app.kubernetes.io/managed-by": MANAGER, "velero.io/exclude-from-backup": "true"},
                "annotations": annotations,
            },
            "data": data,
        });
        let secrets = Api::<Secret>::namespaced(self.client.clone(), namespace);
        call(secrets.patch(IDENTITY_SECRET, &PatchParams::apply(MANAGER).force(), &Patch::Apply(secret))).await?;
        tracing::info!(namespace, files = files.len(), "wrote the namespace's identity");
        Ok(())
    }

    /// Names each key, because an apply would leave those of a restored Secret, which have another field manager.
    async fn withdraw(&self, namespace: &str, keys: &[String]) -> anyhow::Result<()> {
        let data: BTreeMap<_, _> = keys.iter().map(|key| (key, ())).collect();
        let patch = Patch::Merge(json!({"metadata": {"annotations": {KEYS: "", SEAL: null}}, "data": data}));
        let secrets = Api::<Secret>::namespaced(self.client.clone(), namespace);
        call(secrets.patch(IDENTITY_SECRET, &api::patching(), &patch)).await?;
        tracing::info!(namespace, "emptied the namespace's identity");
        Ok(())
    }

    /// Keeps what this knows up to date, for ever.
    pub async fn observe(self: Arc<Self>) {
        let keep_credential = async {
            self.listed().await;
            self.credential.keep(|| self.tenants()).await;
        };
        tokio::join!(self.watch_secrets(), self.shared.reload(), keep_credential);
    }

    /// Keeps track of the Secrets, so that one is written only when it is missing or wrong.
    async fn watch_secrets(&self) {
        let only_ours = watcher::Config::default().fields(&format!("metadata.name={IDENTITY_SECRET}"));
        let mut events = api::watch(Api::<Secret>::all(self.client.clone()), only_ours);
        let mut listed = HashMap::new();
        while let Some(event) = events.next().await {
            match event {
                Event::Init => listed.clear(),
                Event::InitApply(secret) => listed.extend([self.summarize(&secret)]),
                Event::InitDone => {
                    *self.present() = std::mem::take(&mut listed);
                    self.is_listed.send_replace(true);
                }
                Event::Apply(secret) => self.present().extend([self.summarize(&secret)]),
                Event::Delete(secret) => _ = self.present().remove(&secret.namespace().unwrap_or_default()),
            }
        }
    }

    fn summarize(&self, secret: &Secret) -> (String, Present) {
        let text = |key: &str| Some(String::from_utf8_lossy(&secret.data.as_ref()?.get(key)?.0).into_owned());
        let keys = secret.annotations().get(KEYS).map_or("", String::as_str).split(',');
        let mut files: Files = keys.filter_map(|key| Some((key, text(key)?))).collect();
        let keys = files.keys().map(|key| key.to_string()).collect();
        let floor = files.remove(FLOOR);
        let tenant = files.get("digest").and_then(|digests| digests.lines().next()).map(String::from);
        let certificate = || {
            let pair = Pair { certificate: text("tls.crt")?, key: text("tls.key")? };
            Some(Sealed { pair, seal: secret.annotations().get(SEAL)?.clone() })
        };
        let fingerprint = self.hasher.hash_one(&files);
        let present = Present { fingerprint, keys, tenant, floor, certificate: certificate() };
        (secret.namespace().unwrap_or_default(), present)
    }

    fn present(&self) -> MutexGuard<'_, HashMap<String, Present>> {
        self.present.lock().expect("not poisoned")
    }
}

impl Clients for Identities {
    fn tls(&self) -> Option<&Tls> {
        self.tls.as_deref()
    }

    async fn update_identities(&self) -> bool {
        let mut all = *self.is_listed.borrow();
        let namespaces: Vec<_> = self.present().keys().cloned().collect();
        for namespace in namespaces {
            if let Err(error) = self.update(&namespace, Floor::CanWait).await {
                tracing::debug!(namespace, %error, "cannot update the namespace's identity");
                all = false;
            }
        }
        all
    }
}

/// The folder that `zklock serve --credentials` reads.
fn files(tenant: String, shared: Credentials) -> Files<'static> {
    let mut files = Files::from([("digest", [vec![tenant], shared.digests].concat().join("\n"))]);
    files.extend(shared.sasl.into_iter().flat_map(|(user, word)| [("sasl-username", user), ("sasl-password", word)]));
    files.extend(shared.ca.map(|ca| ("ca.crt", ca)));
    files.extend(shared.identity.into_iter().flat_map(|(chain, key)| [("tls.crt", chain), ("tls.key", key)]));
    files
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_differ_by_namespace_and_by_install_and_outlast_a_restart() {
        let password = |digest: String| digest.split_once(':').unwrap().1.to_owned();
        let (root, other) = (Root::new(b"one"), Root::new(b"two"));
        let mut all =
            [root.admin(), root.tenant("operator"), root.tenant("a"), other.tenant("a")].map(password).to_vec();
        all.sort();
        all.dedup();
        assert_eq!(all.len(), 4);
        assert_eq!(root.tenant("a"), Root::new(b"one").tenant("a"));
        assert_ne!(root.owner(), other.owner());
    }

    #[test]
    fn a_sidecar_reads_back_its_own_identity_and_the_ensembles_credentials() {
        let shared = Credentials {
            digests: vec!["legacy:word".into()],
            sasl: Some(("user".into(), "password".into())),
            ca: Some("ca".into()),
            identity: Some(("chain".into(), "key".into())),
        };
        let dir = std::env::temp_dir().join(format!("zklock-identity-{}", std::process::id()));
        std::fs::create_dir(&dir).unwrap();
        for (name, text) in files("tenant:own".into(), shared.clone()) {
            std::fs::write(dir.join(name), text).unwrap();
        }
        let read = Credentials::load(&dir);
        std::fs::remove_dir_all(&dir).unwrap();
        let read = read.unwrap();
        assert_eq!(read.digests, ["tenant:own", "legacy:word"]);
        assert_eq!((read.sasl, read.ca, read.identity), (shared.sasl, shared.ca, shared.identity));
    }
}
