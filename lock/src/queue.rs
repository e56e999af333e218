//! Where contenders wait, and who blocks whom.

use crate::node::{Family, Position};
use crate::path::encode_key;
use crate::{Access, Definition, LockPath, Mode, Problem, Reason, Recipe};

/// Java clients cannot list a directory of more than about 17,000 such nodes.
pub const MAX_LENGTH: usize = 15_000;
/// The children of its path in which Curator's semaphore has its mutex and its leases.
pub const SEMAPHORE_DIRS: [&str; 2] = ["locks", "leases"];

/// A directory of contenders' nodes, and the rules that they wait under.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Queue {
    /// The directory's path.
    pub dir: String,
    /// How its nodes are named.
    pub family: Family,
    /// How many conflicting nodes may hold at once.
    pub permits: usize,
    /// Programs outside zklock contend here, so the directory is not ours to change.
    pub shared: bool,
    mutex: Option<Box<Queue>>,
}

impl Queue {
    /// The queue of a lock, or of one of its keys.
    pub fn of(lock: &LockPath, definition: &Definition, key: Option<&str>) -> Queue {
        let family = if definition.mode == Mode::ReadWrite { Family::ReadWrite } else { Family::Mutex };
        let own = Queue { dir: lock.queue(), family, permits: definition.permits as usize, shared: false, mutex: None };
        let interop = match (key, &definition.interop) {
            (Some(key), _) => return Queue { dir: format!("{}/{}", lock.keys(), encode_key(key)), ..own },
            (None, None) => return own,
            (None, Some(interop)) => interop,
        };
        let shared = Queue { dir: interop.path.clone(), shared: true, ..own };
        match (interop.recipe, definition.mode) {
            (Recipe::Curator, Mode::Semaphore) => {
                let [locks, leases] = SEMAPHORE_DIRS.map(|name| shared.child(name));
                let mutex = Queue { dir: locks, permits: 1, ..shared.clone() };
                Queue { dir: leases, family: Family::Lease, mutex: Some(Box::new(mutex)), ..shared }
            }
            (Recipe::Curator, _) => shared,
            (Recipe::CuratorLeaderLatch, _) => Queue { family: Family::Latch, ..shared },
            (Recipe::Kazoo, _) => Queue { family: Family::Kazoo, ..shared },
        }
    }

    /// The queue of the mutex that must be held while waiting here. Only Curator's semaphore has one.
    pub fn mutex(&self) -> Option<&Queue> {
        self.mutex.as_deref()
    }

    /// The path of the node with this name.
    pub fn child(&self, name: &str) -> String {
        format!("{}/{name}", self.dir)
    }

    /// Why nobody can safely be granted this queue, if its children show that others take the lock by another recipe.
    pub fn wrong_recipe(&self, children: &[String]) -> Option<Problem> {
        if !self.shared {
            return None;
        }
        let has = |name: &str| children.iter().any(|child| child == name);
        let settings = |family| match family {
            Family::Mutex => "the recipe Curator and the mode Exclusive",
            Family::Latch => "the recipe CuratorLeaderLatch",
            Family::ReadWrite => "the recipe Curator and the mode ReadWrite",
            Family::Lease => "the recipe Curator and the mode Semaphore",
            Family::Kazoo => "the recipe Kazoo",
        };
        let is_used = |family: &Family| {
            children.iter().any(|child| family.parse(child).is_some())
                || (*family == Family::Lease && SEMAPHORE_DIRS.into_iter().all(has))
        };
        let other = Family::ALL.into_iter().filter(|family| *family != self.family).find(is_used)?;
        Some(Reason::WrongRecipe.because(format!(
            "{} has znodes that this lock's recipe does not exclude: make the lock again with {}, or stop the clients that \
             make them and delete what they leave",
            self.dir,
            settings(other)
        )))
    }

    /// Every directory in which this queue's contenders have nodes.
    pub fn dirs(&self) -> impl Iterator<Item = &str> {
        [Some(self), self.mutex()].into_iter().flatten().map(|queue| queue.dir.as_str())
    }
}

/// Two contenders conflict unless both read.
pub fn conflict(a: Access, b: Access) -> bool {
    a == Access::Write || b == Access::Write
}

/// The ordering rule: a node has its turn while fewer than `permits` others block it.
///
/// Equal ranks do not block: they are a Curator writer and the read node of its own downgrade.
pub fn blocks(other: Position, node: Position) -> bool {
    other.rank < node.rank && conflict(other.access, node.access)
}

/// Counts, for each node of a sorted queue, those before it that block it, in linear time.
#[derive(Default)]
pub struct BlockerCount {
    rank: Option<i64>,
    of_lower_rank: Tally,
    seen: Tally,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    nodes: usize,
    writers: usize,
}

impl BlockerCount {
    /// Call it with each node in turn, from the front.
    pub fn blockers_of(&mut self, node: Position) -> usize {
        if self.rank != Some(node.rank) {
            self.rank = Some(node.rank);
            self.of_lower_rank = self.seen;
        }
        self.seen.nodes += 1;
        match node.access {
            Access::Write => {
                self.seen.writers += 1;
                self.of_lower_rank.nodes
            }
            Access::Read => self.of_lower_rank.writers,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Interop;

    fn queue(recipe: Option<Recipe>, mode: Mode, key: Option<&str>) -> Queue {
        let interop = recipe.map(|recipe| Interop { recipe, path: "/app".into() });
        let permits = if mode == Mode::Semaphore { 3 } else { 1 };
        Queue::of(
            &LockPath::new("team", "job").unwrap(),
            &Definition { mode, permits, interop, ..Definition::default() },
            key,
        )
    }

    #[test]
    fn each_recipe_waits_where_its_library_does() {
        use {Mode::*, Recipe::*};
        for (queue, dirs, family, shared) in [
            (queue(None, ReadWrite, None), &["/zklock/team/job/queue"][..], Family::ReadWrite, false),
            (queue(Some(Kazoo), Exclusive, Some("a")), &["/zklock/team/job/keys/a"], Family::Mutex, false),
            (queue(Some(Curator), Exclusive, None), &["/app"], Family::Mutex, true),
            (queue(Some(Curator), Semaphore, None), &["/app/leases", "/app/locks"], Family::Lease, true),
            (queue(Some(CuratorLeaderLatch), Exclusive, None), &["/app"], Family::Latch, true),
            (queue(Some(Kazoo), Exclusive, None), &["/app"], Family::Kazoo, true),
        ] {
            assert_eq!((&Vec::from_iter(queue.dirs())[..], queue.family, queue.shared), (dirs, family, shared));
        }
        let semaphore = queue(Some(Curator), Semaphore, None);
        assert_eq!((semaphore.permits, semaphore.mutex().unwrap().permits), (3, 1));
    }

    #[test]
    fn only_another_recipe_s_znodes_on_a_shared_path_are_objected_to() {
        let objection = |recipe, names: &[&str]| {
            let names: Vec<String> = names.iter().map(|name| name.to_string()).collect();
            queue(recipe, Mode::Exclusive, None).wrong_recipe(&names).map(|problem| problem.message)
        };
        let (curator, latch) = (Some(Recipe::Curator), "a-latch-0000000001");
        assert!(objection(curator, &[latch]).unwrap().contains("CuratorLeaderLatch"));
        assert!(objection(curator, &["leases", "locks"]).unwrap().contains("Semaphore"));
        assert_eq!(objection(curator, &["a-lock-0000000001", "locks", "notes"]), None);
        assert_eq!(objection(None, &[latch]), None);
    }

    #[test]
    fn a_node_is_blocked_by_earlier_ones_unless_both_read() {
        let (read, write) = (Access::Read, Access::Write);
        let pairs = [(write, write), (write, read), (read, write), (read, read)];
        assert_eq!(pairs.map(|(a, b)| conflict(a, b)), [true, true, true, false]);
        let writer = |rank| Position { rank, access: write };
        assert_eq!([1, 2, 3].map(|rank| blocks(writer(rank), writer(2))), [true, false, false]);
    }

    proptest! {
        #[test]
        fn onlookers_and_contenders_apply_the_same_rule(queue in prop::collection::vec((0i64..8, any::<bool>()), 0..12)) {
            let node = |(rank, read)| Position { rank, access: if read { Access::Read } else { Access::Write } };
            let mut queue: Vec<Position> = queue.into_iter().map(node).collect();
            queue.sort();
            let mut ahead = BlockerCount::default();
            for node in &queue {
                prop_assert_eq!(ahead.blockers_of(*node), queue.iter().filter(|other| blocks(**other, *node)).count());
            }
        }
    }
}
