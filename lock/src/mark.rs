//! How a holder that vanished is told from one that released, for locks with a delay.
//!
//! A holder makes a persistent mark before its grant, and a clean release deletes node and mark in one transaction.
//! A mark without its node is abandoned: it keeps the node's place in the queue until the delay is over.
//! Nothing records when the node went, so the first to see an abandoned mark adds the servers' time to its name.

use std::collections::HashSet;
use std::fmt;

use crate::node::NodeId;
use crate::path::encode_key;
use crate::{Access, queue};

/// What a mark's name says: `KEY~CZXID~ACCESS~UUID`, all of its holder's node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mark {
    /// The encoded key, or nothing for the keyless queue.
    scope: String,
    czxid: i64,
    access: Access,
    id: NodeId,
}

impl Mark {
    /// The mark of the node that transaction `czxid` made.
    pub fn new(key: Option<&str>, czxid: i64, access: Access, id: NodeId) -> Mark {
        Mark { scope: key.map(encode_key).unwrap_or_default(), czxid, access, id }
    }

    /// None for a name that is no mark's.
    pub fn parse(name: &str) -> Option<Mark> {
        let [scope, czxid, access, id] = undated(name).0.split('~').collect::<Vec<_>>()[..] else { return None };
        let access = if access == "read" { Access::Read } else { Access::Write };
        Some(Mark { scope: scope.into(), czxid: czxid.parse().ok()?, access, id: NodeId::of(id)? })
    }

    /// Whether the mark with this name is for the same key. It is much cheaper than `parse`.
    pub(crate) fn has_key_of(&self, name: &str) -> bool {
        name.strip_prefix(&self.scope).is_some_and(|rest| rest.starts_with('~'))
    }

    /// The names of the abandoned marks that block this one's node. That node must have been made before the listing
    /// that [`abandoned`] was given: then every older node that the listing lacks had really gone.
    pub fn blockers<'a>(&self, abandoned: &[(Mark, &'a str)]) -> impl Iterator<Item = &'a str> {
        let blocks = |other: &Mark| {
            other.czxid < self.czxid && other.scope == self.scope && queue::conflict(other.access, self.access)
        };
        abandoned.iter().filter(move |(other, _)| blocks(other)).map(|(_, name)| *name)
    }
}

/// The marks whose nodes are not among `nodes`, which must be listed before `marks` are.
pub fn abandoned<'a>(marks: &'a [String], nodes: &HashSet<NodeId>) -> Vec<(Mark, &'a str)> {
    let parsed = marks.iter().filter_map(|name| Some((Mark::parse(name)?, name.as_str())));
    parsed.filter(|(mark, _)| !nodes.contains(&mark.id)).collect()
}

/// The name or path of a mark that was first found abandoned at this time of the servers'.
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
