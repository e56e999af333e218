//! Each namespace's ZooKeeper identity, kept in a Secret that its sidecars mount.

mod root;

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};

use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{Patch, PatchParams};
use kube::runtime::watcher::{self, Event};
use kube::{Api, Client, ResourceExt};
pub use root::{Root, SECRET as ROOT_SECRET};
use serde_json::json;
use zklock_lock::zk::Credentials;

use crate::api::{self, call};
use crate::names::{IDENTITY_SECRET, MANAGER};

/// Lists the keys that the operator wrote, since the namespace's owner may add others.
const KEYS: &str = "zklock.dev/keys";

pub struct Identities {
    client: Client,
    pub root: Root,
    /// Credentials that an external ensemble asks of every client.
    shared: Option<PathBuf>,
    hasher: RandomState,
    /// The fingerprint of each namespace's Secret, as last seen.
    present: Mutex<HashMap<String, u64>>,
}

type Files<'a> = BTreeMap<&'a str, String>;

impl Identities {
    pub fn new(client: Client, root: Root, shared: Option<PathBuf>) -> Identities {
        Identities { client, root, shared, hasher: RandomState::new(), present: Mutex::default() }
    }

    /// Read anew each time, so that a rotated credential reaches the sidecars without a restart.
    pub fn shared(&self) -> anyhow::Result<Credentials> {
        Ok(self.shared.as_deref().map(Credentials::load).transpose()?.unwrap_or_default())
    }

    /// Writes the namespace's Secret, unless it is right already.
    pub async fn ensure(&self, namespace: &str, shared: &Credentials) -> anyhow::Result<()> {
        let files = files(self.root.tenant(namespace), shared.clone());
        let fingerprint = self.hasher.hash_one(&files);
        if self.present().get(namespace) == Some(&fingerprint) {
            return Ok(());
        }
        let data: BTreeMap<_, _> =
            files.iter().map(|(key, text)| (key, k8s_openapi::ByteString(text.clone().into_bytes()))).collect();
        let secret = json!({
            "apiVersion": "v1",
            "kind": "Secret",
            "metadata": {
                "name": IDENTITY_SECRET,
                "labels": {"app.kubernetes.io/managed-by": MANAGER},
                "annotations": {KEYS: files.keys().copied().collect::<Vec<_>>().join(",")},
            },
            "data": data,
        });
        let secrets = Api::<Secret>::namespaced(self.client.clone(), namespace);
        call(secrets.patch(IDENTITY_SECRET, &PatchParams::apply(MANAGER).force(), &Patch::Apply(secret))).await?;
        tracing::info!(namespace, "wrote the namespace's identity");
        Ok(())
    }

    /// Keeps track of the Secrets, so that one is written only when it is missing or wrong.
    pub async fn observe(self: Arc<Self>) {
        let only_ours = watcher::Config::default().fields(&format!("metadata.name={IDENTITY_SECRET}"));
        let mut events = api::watch(Api::<Secret>::all(self.client.clone()), only_ours);
        let mut listed = HashMap::new();
        while let Some(event) = events.next().await {
            match event {
                Event::Init => listed.clear(),
                Event::InitApply(secret) => listed.extend([self.entry(&secret)]),
                Event::InitDone => *self.present() = std::mem::take(&mut listed),
                Event::Apply(secret) => self.present().extend([self.entry(&secret)]),
                Event::Delete(secret) => drop(self.present().remove(&secret.namespace().unwrap_or_default())),
            }
        }
    }

    fn entry(&self, secret: &Secret) -> (String, u64) {
        let text = |key: &str| Some(String::from_utf8_lossy(&secret.data.as_ref()?.get(key)?.0).into_owned());
        let keys = secret.annotations().get(KEYS).map_or("", String::as_str).split(',');
        let files: Files = keys.filter_map(|key| Some((key, text(key)?))).collect();
        (secret.namespace().unwrap_or_default(), self.hasher.hash_one(&files))
    }

    fn present(&self) -> MutexGuard<'_, HashMap<String, u64>> {
        self.present.lock().expect("not poisoned")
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
