//! Where contenders line up, and who blocks whom.

use crate::node::{Family, Node};
use crate::path::encode_key;
use crate::{Access, Definition, LockPath, Mode, Recipe};

/// Java clients cannot list a directory of more than about 17,000 such nodes.
pub const MAX_LENGTH: usize = 15_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Queue {
    pub dir: String,
    pub family: Family,
    pub permits: usize,
    /// Programs outside zklock contend here, so the directory is not ours to change.
    pub shared: bool,
    /// The mutex that must be held while waiting here. Only Curator's semaphore has one.
    pub gate: Option<Box<Queue>>,
}

impl Queue {
    pub fn of(lock: &LockPath, definition: &Definition, key: Option<&str>) -> Queue {
        let family = if definition.mode == Mode::ReadWrite { Family::ReadWrite } else { Family::Mutex };
        let own = Queue { dir: lock.queue(), family, permits: definition.permits as usize, shared: false, gate: None };
        let interop = match (key, &definition.interop) {
            (Some(key), _) => return Queue { dir: format!("{}/{}", lock.keys(), encode_key(key)), ..own },
            (None, None) => return own,
            (None, Some(interop)) => interop,
        };
        let shared = Queue { dir: interop.path.clone(), shared: true, ..own };
        match (interop.recipe, definition.mode) {
            (Recipe::Curator, Mode::Semaphore) => {
                let gate = Queue { dir: shared.child("locks"), permits: 1, ..shared.clone() };
                Queue { dir: shared.child("leases"), family: Family::Lease, gate: Some(Box::new(gate)), ..shared }
            }
            (Recipe::Curator, _) => shared,
            (Recipe::CuratorLeaderLatch, _) => Queue { family: Family::Latch, ..shared },
            (Recipe::Kazoo, _) => Queue { family: Family::Kazoo, ..shared },
        }
    }

    pub fn child(&self, name: &str) -> String {
        format!("{}/{name}", self.dir)
    }

    /// Every directory in which this queue's contenders have nodes.
    pub fn dirs(&self) -> impl Iterator<Item = &str> {
        [Some(self), self.gate.as_deref()].into_iter().flatten().map(|queue| queue.dir.as_str())
    }
}

pub fn conflict(a: Access, b: Access) -> bool {
    a == Access::Write || b == Access::Write
}

/// The whole grant rule: a node holds while fewer than `permits` others block it.
///
/// Equal ranks do not block: they are a Curator writer and the read node of its own downgrade.
pub fn blocks(other: Node, node: Node) -> bool {
    other.rank < node.rank && conflict(other.access, node.access)
}

/// Counts, for each node of a sorted line, those before it that block it, in linear time.
#[derive(Default)]
pub struct Ahead {
    rank: Option<i64>,
    /// Writers and all nodes: those of lower rank, and those seen so far.
    lower: (usize, usize),
    seen: (usize, usize),
}

impl Ahead {
    pub fn blockers_of(&mut self, node: Node) -> usize {
        if self.rank.replace(node.rank) != Some(node.rank) {
            self.lower = self.seen;
        }
        self.seen = (self.seen.0 + usize::from(node.access == Access::Write), self.seen.1 + 1);
        if node.access == Access::Write { self.lower.1 } else { self.lower.0 }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn onlookers_and_contenders_apply_the_same_rule(line in prop::collection::vec((0i64..8, any::<bool>()), 0..12)) {
            let node = |(rank, read)| Node { rank, access: if read { Access::Read } else { Access::Write } };
            let mut line: Vec<Node> = line.into_iter().map(node).collect();
            line.sort();
            let mut ahead = Ahead::default();
            for node in &line {
                prop_assert_eq!(ahead.blockers_of(*node), line.iter().filter(|other| blocks(**other, *node)).count());
            }
        }
    }
}
