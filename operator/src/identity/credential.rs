//! The operator's own Secret, which has the root key and the install's memory. Every replica knows both, and puts back
//! what the Secret loses.

use anyhow::Context;
use futures::StreamExt;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{Namespace, Secret};
use kube::api::ObjectMeta;
use kube::runtime::watcher;
use kube::{Api, Client, ResourceExt};
use tokio::sync::{Mutex, watch};
use zklock_lock::{Problem, Reason};

use super::{Memory, Root};
use crate::cluster::api::{self, Retry, call};

/// Not part of the chart, so that it outlives an uninstall as ZooKeeper's data does.
pub const SECRET: &str = "zklock-operator-credential";
const KEY: &str = "secret";
/// Annotation: the [`Memory`], as JSON.
const MEMORY: &str = "zklock.dev/memory";
/// Annotation: the cluster that is to take the locks from another. It names that cluster, so that it does nothing in a
/// copy of it.
const TAKE_OVER: &str = "zklock.dev/take-over";

/// Where this operator runs, and against what.
pub struct Site {
    /// The UID of the namespace `kube-system`, which a copy of the cluster does not share.
    pub cluster: String,
    pub servers: String,
    /// A copy of the cluster then has an ensemble of its own.
    pub is_bundled: bool,
}

pub struct Credential {
    pub site: Site,
    secrets: Api<Secret>,
    namespace: String,
    known: watch::Sender<Contents>,
    /// The Secret's, as last read. Held while it is read and written, so that `known` never goes back.
    metadata: Mutex<ObjectMeta>,
}

#[derive(Clone)]
struct Contents {
    root: Root,
    memory: Option<Memory>,
    take_over: Option<String>,
}

impl Credential {
    /// Reads the Secret, which the first replica to ask makes.
    pub async fn load(client: Client, namespace: &str, servers: &str, is_bundled: bool) -> anyhow::Result<Credential> {
        let secrets = Api::<Secret>::namespaced(client.clone(), namespace);
        let mut fresh =
            Secret { metadata: ObjectMeta { name: Some(SECRET.into()), ..Default::default() }, ..Default::default() };
        Contents { root: Root::generate()?, memory: None, take_over: None }.write(&mut fresh);
        let mut retry = Retry::default();
        let (secret, cluster) = loop {
            let read = async {
                let secret = match call(secrets.get_opt(SECRET)).await? {
                    Some(secret) => secret,
                    None => api::save(&secrets, &fresh).await?,
                };
                let system = call(Api::<Namespace>::all(client.clone()).get("kube-system")).await?;
                Ok::<_, api::Error>((secret, system.uid().unwrap_or_default()))
            };
            match read.await {
                Ok(read) => break read,
                Err(error) => tokio::time::sleep(retry.failed("load the operator's credential", &error)).await,
            }
        };
        let cure = || format!("Secret {namespace}/{SECRET} needs a key {KEY:?} of 16 bytes or more: restore it");
        Ok(Credential {
            site: Site { cluster, servers: servers.into(), is_bundled },
            secrets,
            namespace: namespace.into(),
            known: watch::Sender::new(Contents::read(&secret).with_context(cure)?),
            metadata: Mutex::new(secret.metadata),
        })
    }

    pub fn root(&self) -> Root {
        self.known.borrow().root.clone()
    }

    /// Ends once another key has taken the place of this one.
    pub async fn replaces(&self, root: &Root) {
        let _ = self.known.subscribe().wait_for(|known| known.root != *root).await;
    }

    pub fn memory(&self) -> Option<Memory> {
        self.known.borrow().memory.clone()
    }

    /// Whether this cluster may write where another has.
    pub fn may_take_over(&self) -> bool {
        self.site.is_bundled || self.known.borrow().take_over.as_ref() == Some(&self.site.cluster)
    }

    /// Whether the install was last known to be another cluster's.
    pub(super) fn is_anothers(&self) -> bool {
        !self.site.is_bundled && self.memory().is_some_and(|memory| memory.cluster != self.site.cluster)
    }

    /// Fails if another cluster is known to use this ensemble. Even one that has lost its data stays that cluster's.
    pub fn check_ownership(&self) -> Result<(), Problem> {
        let is_same_ensemble = self.memory().is_some_and(|memory| memory.servers == self.site.servers);
        if self.is_anothers() && is_same_ensemble && !self.may_take_over() {
            return Err(self.owned_elsewhere());
        }
        Ok(())
    }

    pub fn owned_elsewhere(&self) -> Problem {
        let (namespace, cluster) = (&self.namespace, &self.site.cluster);
        Reason::OwnedElsewhere.because(format!(
            "another cluster uses this ensemble with the same key, as after a restore from a backup: give this one an \
             ensemble or a chroot of its own, or take the locks from the other with `kubectl annotate secret {SECRET} \
             --namespace {namespace} --overwrite {TAKE_OVER}={cluster}`"
        ))
    }

    /// Stores the key `root`, and what `change` makes of its memory. Fails if another key has taken its place.
    pub async fn remember(
        &self,
        root: &Root,
        change: impl FnOnce(Option<Memory>) -> Option<Memory>,
    ) -> Result<(), Problem> {
        let update = self.update(|known, stored| {
            let mut next = match stored {
                Some(stored) if stored.root == known.root => known.merged_with(stored),
                Some(_) => anyhow::bail!("its key has changed"),
                None => known.clone(),
            };
            anyhow::ensure!(next.root == *root, "its key has changed");
            next.memory = change(next.memory);
            if next.memory.as_ref().is_some_and(|memory| memory.cluster == self.site.cluster) {
                next.take_over = None;
            }
            Ok(Some(next))
        });
        update.await.map_err(|error| {
            Reason::Connecting.because(format!(
                "the operator must note ZooKeeper's state in its Secret {SECRET}, and cannot ({error}): let it write that"
            ))
        })
    }

    /// Follows the Secret and mends it, for ever. `tenants` gives each namespace with an identity, and its digest.
    pub(super) async fn keep(&self, tenants: impl Fn() -> Vec<(String, String)>) {
        let only_ours = watcher::Config::default().fields(&format!("metadata.name={SECRET}"));
        let mut events = api::watch(self.secrets.clone(), only_ours);
        while events.next().await.is_some() {
            let mut retry = Retry::default();
            while let Err(error) = self.update(|known, stored| Ok(choose(known, stored, &tenants()))).await {
                tokio::time::sleep(retry.failed("keep the operator's credential", &error)).await;
            }
        }
    }

    /// Makes the Secret and this replica agree on what `decide` makes of the two, unless that is `None`.
    async fn update(
        &self,
        decide: impl FnOnce(&Contents, Option<Contents>) -> anyhow::Result<Option<Contents>>,
    ) -> anyhow::Result<()> {
        let mut metadata = self.metadata.lock().await;
        let stored = api::get_or_new(&self.secrets, SECRET, &mut metadata).await?;
        let known = self.known.borrow().clone();
        let Some(next) = decide(&known, Contents::read(&stored))? else { return Ok(()) };
        let mut wanted = stored.clone();
        next.write(&mut wanted);
        if wanted.data != stored.data || wanted.annotations() != stored.annotations() {
            *metadata = api::save(&self.secrets, &wanted).await?.metadata;
        }
        if wanted.data != stored.data {
            tracing::warn!("the Secret {SECRET} had lost its key, which has been put back");
        } else if next.root != known.root {
            tracing::warn!("the Secret {SECRET} has another key, which is used from now on");
        }
        self.known.send_replace(next);
        Ok(())
    }
}

impl Contents {
    /// `None` if it has no usable key.
    fn read(secret: &Secret) -> Option<Contents> {
        let root = Root::new(&secret.data.as_ref()?.get(KEY).filter(|bytes| bytes.0.len() >= 16)?.0);
        let memory = secret.annotations().get(MEMORY).and_then(|text| serde_json::from_str::<Memory>(text).ok());
        let memory = memory.filter(|memory| memory.owner == root.owner());
        Some(Contents { root, memory, take_over: secret.annotations().get(TAKE_OVER).cloned() })
    }

    fn write(&self, secret: &mut Secret) {
        secret.data.get_or_insert_default().insert(KEY.into(), ByteString(self.root.secret().into()));
        // Compared as values, since another release may spell the same memory otherwise.
        if Contents::read(secret).is_some_and(|stored| stored.memory != self.memory) {
            let memory = serde_json::to_string(&self.memory).expect("a memory is plain data");
            secret.annotations_mut().insert(MEMORY.into(), memory);
        }
        if self.take_over.is_none() {
            secret.annotations_mut().remove(TAKE_OVER);
        }
    }

    /// With what is stored for the same key, whose memory may be from a backup.
    fn merged_with(&self, stored: Contents) -> Contents {
        let floor = |contents: &Contents| contents.memory.as_ref().map(|memory| memory.floor);
        if floor(&stored) < floor(self) { Contents { memory: self.memory.clone(), ..stored } } else { stored }
    }
}

/// What a replica should know and the Secret should have. Of two keys, one that ZooKeeper has accepted wins, and next
/// one that identities derive from. In a tie the stored one does, so two replicas never fight.
fn choose(known: &Contents, stored: Option<Contents>, tenants: &[(String, String)]) -> Option<Contents> {
    let standing = |contents: &Contents| {
        (contents.memory.is_some(), tenants.iter().any(|(name, tenant)| *tenant == contents.root.tenant(name)))
    };
    match stored {
        Some(stored) if stored.root == known.root => Some(known.merged_with(stored)),
        Some(stored) if standing(&stored) >= standing(known) => Some(stored),
        // A key that has served nobody must not stand in the way of someone who restores the right one.
        None if standing(known) == (false, false) && !tenants.is_empty() => None,
        _ => Some(known.clone()),
    }
}

#[cfg(test)]
mod tests {
    use zklock_lock::Token;

    use super::*;

    fn contents(key: &str, floor: Option<i64>) -> Contents {
        let root = Root::new(key.as_bytes());
        let memory = floor.map(|floor| Memory {
            owner: root.owner(),
            cluster: "here".into(),
            servers: "zk".into(),
            witnessed: None,
            floor: Some(Token(floor)),
        });
        Contents { root, memory, take_over: None }
    }

    fn identities_of(keys: &[&str]) -> Vec<(String, String)> {
        keys.iter().map(|key| (key.to_string(), Root::new(key.as_bytes()).tenant(key))).collect()
    }

    #[test]
    fn no_two_replicas_both_put_their_key_back_over_the_others() {
        for used in [&[][..], &["a"], &["b"], &["a", "b"]] {
            for floors in [(None, None), (Some(1), None), (None, Some(1)), (Some(1), Some(2))] {
                let (a, b) = (contents("a", floors.0), contents("b", floors.1));
                let insists = |known: &Contents, stored: &Contents| {
                    choose(known, Some(stored.clone()), &identities_of(used)).unwrap().root == known.root
                };
                assert!(!(insists(&a, &b) && insists(&b, &a)), "{used:?} {floors:?}");
            }
        }
    }

    #[test]
    fn a_key_from_before_there_was_a_memory_wins_by_its_identities() {
        let (old, new) = (contents("old", None), contents("new", None));
        let tenants = identities_of(&["old"]);
        assert!(choose(&old, Some(new.clone()), &tenants).unwrap().root == old.root);
        assert!(choose(&new, Some(old.clone()), &tenants).unwrap().root == old.root);
        assert!(choose(&old, None, &tenants).is_some() && choose(&new, None, &tenants).is_none());
    }

    #[test]
    fn a_secret_from_a_backup_does_not_lower_the_floor() {
        for (stored, floor) in [(None, 5), (Some(4), 5), (Some(6), 6)] {
            let chosen = choose(&contents("a", Some(5)), Some(contents("a", stored)), &[]).unwrap();
            assert_eq!(chosen.memory.unwrap().floor, Some(Token(floor)));
        }
    }
}
