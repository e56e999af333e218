//! The znode by which an install of the operator tells whether ZooKeeper still has all that it wrote.

use serde::{Deserialize, Serialize};
use zookeeper_client::{Acls, CreateMode, OneshotWatcher, Stat};

use super::Store;
use crate::Problem;
use crate::acl::Policy;
use crate::path::ROOT;
use crate::zk::acls;
use crate::zk::errors::{failed, found};

/// No namespace starts with a dot.
pub(super) const PREFIX: &str = ".witness-";

/// An install, in the cluster where it runs.
#[derive(Clone)]
pub struct Author {
    /// As in its definitions.
    pub owner: String,
    /// The identity of its cluster.
    pub cluster: String,
    /// For the root and the witness.
    pub policy: Policy,
}

/// A witness as it was read.
#[derive(Clone, Debug)]
pub struct Witness {
    /// The cluster that wrote it last. None if its data is unreadable.
    pub cluster: Option<String>,
    /// That write's transaction.
    pub zxid: i64,
    /// How often it has been written since it was made.
    pub version: i32,
}

#[derive(Serialize, Deserialize)]
struct Data {
    cluster: String,
}

impl Author {
    pub(super) fn witness_path(&self) -> String {
        format!("{ROOT}/{PREFIX}{}", self.owner)
    }

    pub(super) fn witness_data(&self) -> Vec<u8> {
        serde_json::to_vec(&Data { cluster: self.cluster.clone() }).expect("a witness is plain data")
    }
}

impl Store {
    /// The install's witness, if it has one, with a watch for its next change.
    pub async fn watch_witness(&self, author: &Author) -> Result<Option<(Witness, OneshotWatcher)>, Problem> {
        let path = author.witness_path();
        let node = found(self.client.get_and_watch_data(&path).await).map_err(failed(&path))?;
        Ok(node.map(|(bytes, stat, watcher)| {
            let cluster = serde_json::from_slice(&bytes).ok().map(|data: Data| data.cluster);
            (Witness { cluster, zxid: stat.mzxid, version: stat.version }, watcher)
        }))
    }

    /// Writes the witness, on condition that it is as it was `read`. The answer tells the servers' zxid and time.
    pub async fn write_witness(&self, author: &Author, read: Option<&Witness>) -> Result<Stat, Problem> {
        let (path, data, acl) = (author.witness_path(), author.witness_data(), acls::to_client(&author.policy.root()));
        let mode = CreateMode::Persistent.with_acls(Acls::new(&acl));
        let written = match read {
            Some(read) => self.client.set_data(&path, &data, Some(read.version)).await,
            None => self.client.create(&path, &data, &mode).await.map(|(stat, _)| stat),
        };
        written.map_err(failed(&path))
    }
}
