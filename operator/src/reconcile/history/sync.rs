//! Examines each new session, keeps the witness written, and has its writes remembered.

use std::time::Duration;

use tokio::sync::{OnceCell, watch};
use tokio::time::{Instant, sleep_until};
use zklock_lock::zk::{Author, Store};
use zklock_lock::{Epoch, Problem, Reason, Token};
use zookeeper_client::OneshotWatcher;

use super::plan::Progress;
use super::renew;
use crate::identity::{Credential, Identities, Memory, Moment, Root};

/// No status shows the tokens of keyed holds. So a backup from the present session is told by the witness alone.
const WITNESS_PERIOD: Duration = Duration::from_secs(5);

pub struct History<'a> {
    identities: &'a Identities,
    credential: &'a Credential,
    /// Among all that the locks' statuses have shown.
    highest_token: watch::Receiver<Option<Token>>,
    /// The last write of the witness, which the Secret gets only when it is needed.
    latest: Option<Moment>,
}

/// The write with which a session proved that its data is current.
pub struct Attested {
    root: Root,
    author: Author,
    moment: Moment,
    remembered: OnceCell<()>,
}

impl Attested {
    pub fn epoch(&self) -> Epoch {
        self.moment.epoch()
    }

    /// Ends at once, unless the ensemble is another than the last and this is its first definition.
    pub async fn remember(&self, credential: &Credential) -> Result<(), Problem> {
        let progress = Progress { witnessed: Some(self.moment), floor: self.moment.token() };
        let cluster = &self.author.cluster;
        self.remembered.get_or_try_init(|| remember(credential, &self.root, cluster, progress)).await.copied()
    }
}

impl<'a> History<'a> {
    /// Waits for the first list of the locks.
    pub async fn new(identities: &'a Identities, mut highest_token: watch::Receiver<Option<Token>>) -> History<'a> {
        let _ = highest_token.wait_for(Option::is_some).await;
        History { identities, credential: &identities.credential, highest_token, latest: None }
    }

    /// Ends once the root's data is current, with a watch on the root. `report` is told while the root is replaced.
    pub async fn examine(
        &self,
        store: &Store,
        key: &Root,
        report: impl Fn(Problem),
    ) -> Result<(Attested, OneshotWatcher), Problem> {
        let (credential, site) = (self.credential, &self.credential.site);
        let author = Author { owner: key.owner(), cluster: site.cluster.clone(), policy: key.acl_policy("") };
        if credential.memory().is_none() {
            self.check_key(store, key).await?;
            // Nothing may be locked with a key that is not stored.
            credential.remember(key, |memory| memory).await?;
        }
        loop {
            // Before the write below, which is then later than all of it.
            let progress = self.progress();
            store.catch_up().await?;
            let Some((root, watcher)) = store.watch_root().await? else {
                store.ensure_root(&author.policy).await?;
                continue;
            };
            let witness = store.watch_witness(&author).await?.map(|(witness, _)| witness);
            let other = witness.as_ref().and_then(|witness| witness.cluster.as_ref()).filter(|by| **by != site.cluster);
            if let Some(other) = other.filter(|_| !credential.may_take_over()) {
                remember(credential, key, other, Progress { witnessed: None, floor: Token::UNKNOWN }).await?;
                return Err(credential.owned_elsewhere());
            }

            let is_copy = other.is_some() && site.is_bundled;
            let cause = match progress.setback(root, witness.as_ref()).or(is_copy.then_some("it is another cluster's"))
            {
                Some(cause) => cause,
                None => {
                    let moment = Moment::new(root.epoch, store.write_witness(&author, witness.as_ref()).await?.mzxid);
                    if moment.token() > progress.floor {
                        let attested = Attested { root: key.clone(), author, moment, remembered: OnceCell::new() };
                        // A move that is undone before it has defined a lock then costs no holder its own.
                        if !self.has_moved() {
                            attested.remember(credential).await?;
                        }
                        return Ok((attested, watcher));
                    }
                    "its tokens are below some that were seen"
                }
            };
            report(renew::under_way());
            // The statuses are about to lose their tokens.
            let remembered = async {
                if self.has_moved() { Ok(()) } else { remember(credential, key, &site.cluster, progress).await }
            };
            let (renewed, remembered) = tokio::join!(renew::run(store, &author, root, progress), remembered);
            renewed.and(remembered)?;
            tracing::warn!(cause, "ZooKeeper's data was old, so the locks start again under a new root");
        }
    }

    /// Writes the witness now and then. Ends when another cluster has written it, or that fails.
    pub async fn follow(&mut self, store: &Store, attested: &Attested) {
        let author = &attested.author;
        let mut due = Instant::now() + WITNESS_PERIOD;
        while let Ok(Some((witness, watcher))) = store.watch_witness(author).await
            && witness.cluster.as_ref() == Some(&author.cluster)
        {
            tokio::select! {
                _ = watcher.changed() => continue,
                () = sleep_until(due) => due = Instant::now() + WITNESS_PERIOD,
            }
            match store.write_witness(author, Some(&witness)).await {
                Ok(stat) if attested.remembered.initialized() => {
                    self.latest = Some(Moment::new(attested.epoch(), stat.mzxid));
                }
                // Another leader's write has come between.
                Ok(_) | Err(Problem { reason: Reason::ZooKeeperError, .. }) => {}
                Err(_) => return,
            }
        }
    }

    /// For an outage, in which the statuses lose their tokens and this process may end. A failure can wait for the next call.
    pub async fn remember_progress(&self) {
        let (credential, progress) = (self.credential, self.progress());
        let is_outdated = |memory: Memory| {
            memory.cluster == credential.site.cluster && memory.floor.unwrap_or(Token::UNKNOWN) < progress.floor
        };
        if credential.memory().is_some_and(is_outdated) {
            let advance = |memory: Option<Memory>| memory.map(|memory| advanced(memory, progress));
            if let Err(problem) = credential.remember(&credential.root(), advance).await {
                tracing::debug!(%problem, "cannot remember how far ZooKeeper had come");
            }
        }
    }

    fn progress(&self) -> Progress {
        let memory = self.credential.memory();
        let witnessed = later(memory.as_ref().and_then(|memory| memory.witnessed), self.latest);
        let tokens =
            [memory.and_then(|memory| memory.floor), witnessed.map(Moment::token), *self.highest_token.borrow()];
        Progress { witnessed, floor: tokens.into_iter().flatten().fold(Token::UNKNOWN, Token::max) }
    }

    fn has_moved(&self) -> bool {
        let site = &self.credential.site;
        self.credential.memory().is_some_and(|memory| memory.cluster == site.cluster && memory.servers != site.servers)
    }

    /// Fails if identities of another key still have their locks here. Those that an earlier install left have none.
    async fn check_key(&self, store: &Store, key: &Root) -> Result<(), Problem> {
        let namespaces = self.identities.of_another_key(key).await;
        if namespaces.is_empty() {
            return Ok(());
        }
        let survey = store.survey(&key.owner()).await?;
        let mut closed_to_us = survey.foreign.iter().filter_map(|path| path.split('/').nth(2));
        if survey.own.is_empty() && closed_to_us.any(|closed| namespaces.iter().any(|name| name == closed)) {
            return Err(Reason::AccessDenied.because(
                "the locks and the namespaces' identities were made with another key than the operator has. Their \
                 pods go on working, but no lock can be made or changed. To start again with the new key, remove \
                 zklock's data from ZooKeeper",
            ));
        }
        Ok(())
    }
}

/// Notes that `cluster` uses this ensemble, and how far that has come.
async fn remember(credential: &Credential, key: &Root, cluster: &str, progress: Progress) -> Result<(), Problem> {
    let change = |old: Option<Memory>| {
        let (witnessed, floor) = old.map_or((None, None), |old| (old.witnessed, old.floor));
        let servers = credential.site.servers.clone();
        Some(advanced(Memory { owner: key.owner(), cluster: cluster.into(), servers, witnessed, floor }, progress))
    };
    credential.remember(key, change).await
}

fn advanced(memory: Memory, progress: Progress) -> Memory {
    let floor = memory.floor.max(Some(progress.floor).filter(|floor| *floor > Token::UNKNOWN));
    Memory { witnessed: later(memory.witnessed, progress.witnessed), floor, ..memory }
}

fn later(one: Option<Moment>, other: Option<Moment>) -> Option<Moment> {
    one.into_iter().chain(other).max_by_key(|moment| moment.token())
}
