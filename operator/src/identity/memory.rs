//! What an install remembers of ZooKeeper, outside ZooKeeper.

use serde::{Deserialize, Serialize};
use zklock_lock::{Epoch, Token};

/// There is one only once ZooKeeper has accepted the install's key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Memory {
    /// That of the key. Beside any other key, this memory means nothing.
    pub owner: String,
    /// The cluster whose operator may write.
    pub cluster: String,
    /// The ensemble's connect string.
    pub servers: String,
    /// The last write of the witness.
    pub witnessed: Option<Moment>,
    /// The highest token known. It never falls.
    pub floor: Option<Token>,
}

/// A transaction, and the root that it was under.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Moment {
    root_ctime: i64,
    root_czxid: i64,
    pub zxid: i64,
}

impl Moment {
    pub fn new(epoch: Epoch, zxid: i64) -> Moment {
        Moment { root_ctime: epoch.ctime_ms, root_czxid: epoch.czxid, zxid }
    }

    pub fn epoch(self) -> Epoch {
        Epoch { ctime_ms: self.root_ctime, czxid: self.root_czxid }
    }

    pub fn token(self) -> Token {
        self.epoch().token(self.zxid)
    }
}
