//! How a holder that vanished is told from one that released, for locks with a delay.
//!
//! A holder makes a persistent mark before its grant, and a clean release deletes node and mark in one transaction.
//! A mark without its node is a ghost: it keeps its place in line until a waiter has sat out the delay.
//! Nothing records when its node went, so the first to see a ghost adds the servers' time to its name.

use std::fmt;

use crate::node::NodeId;
use crate::path::encode_key;
use crate::{Access, queue};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mark {
    /// The encoded key, or nothing for the keyless queue.
    scope: String,
    czxid: i64,
    access: Access,
    id: NodeId,
}

impl Mark {
    pub fn new(key: Option<&str>, czxid: i64, access: Access, id: NodeId) -> Mark {
        Mark { scope: key.map(encode_key).unwrap_or_default(), czxid, access, id }
    }

    pub fn parse(name: &str) -> Option<Mark> {
        let [scope, czxid, access, id] = undated(name).0.split('~').collect::<Vec<_>>()[..] else { return None };
        let access = if access == "read" { Access::Read } else { Access::Write };
        Some(Mark { scope: scope.into(), czxid: czxid.parse().ok()?, access, id: NodeId::of(id)? })
    }

    /// The ghosts among `marks` that block this one's node. `nodes` must be listed after that node was made, and
    /// before `marks` were: then every older node that it lacks had gone, and a mark that outlived one is a ghost.
    pub fn ghosts<'a>(&self, marks: &'a [String], nodes: &[NodeId]) -> Vec<&'a String> {
        let haunts = |other: Mark| {
            let ahead = other.scope == self.scope && other.czxid < self.czxid;
            ahead && queue::conflict(other.access, self.access) && !nodes.contains(&other.id)
        };
        marks.iter().filter(|name| Mark::parse(name).is_some_and(haunts)).collect()
    }
}

/// The name or path of a ghost that was first seen at this time of the servers'.
pub fn dated(mark: &str, seen_ms: i64) -> String {
    format!("{mark}@{seen_ms}")
}

/// The reverse of `dated`.
pub fn undated(name: &str) -> (&str, Option<i64>) {
    name.rsplit_once('@').and_then(|(mark, ms)| Some((mark, Some(ms.parse().ok()?)))).unwrap_or((name, None))
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}~{}~{}~{}", self.scope, self.czxid, self.access, self.id.hex())
    }
}
