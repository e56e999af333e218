//! Writes definitions by the rules of `zk::Store`, and does what an administrator might.

use std::time::Duration;

use zklock_lock::engine::Op;
use zklock_lock::mark::Mark;
use zklock_lock::node::{NodeData, NodeId, REVOKE};
use zklock_lock::path::{ROOT, parent};
use zklock_lock::queue::SEMAPHORE_DIRS;
use zklock_lock::{Access, Definition, Handover, Interop, LockPath, Mode, Phase, Recipe};

use crate::dice::{Dice, MS, Micros, SECOND};
use crate::ledger::{Cause, renewer};
use crate::tree::persistent;
use crate::world::World;

pub const LAYOUTS: [(&str, Mode, Option<Recipe>); 9] = [
    ("exclusive", Mode::Exclusive, None),
    ("read-write", Mode::ReadWrite, None),
    ("semaphore", Mode::Semaphore, None),
    ("Curator mutex", Mode::Exclusive, Some(Recipe::Curator)),
    ("Curator read-write", Mode::ReadWrite, Some(Recipe::Curator)),
    ("Curator semaphore", Mode::Semaphore, Some(Recipe::Curator)),
    ("Curator latch", Mode::Exclusive, Some(Recipe::CuratorLeaderLatch)),
    ("Kazoo lock", Mode::Exclusive, Some(Recipe::Kazoo)),
    ("Kazoo read-write", Mode::ReadWrite, Some(Recipe::Kazoo)),
];

pub struct Lock {
    pub path: LockPath,
    pub layout: &'static str,
    pub wanted: Definition,
    /// What is in ZooKeeper.
    pub stored: Option<Definition>,
    /// The stored definition is that of a lock that has been deleted.
    replaced: bool,
}

impl Lock {
    pub fn new(index: usize, dice: &mut Dice) -> Lock {
        let layout = if dice.percent(50) { dice.index(3) } else { dice.index(LAYOUTS.len()) };
        let (layout, mode, recipe) = LAYOUTS[layout];
        let wanted = Definition {
            mode,
            permits: if mode == Mode::Semaphore { permits(dice) } else { 1 },
            session_timeout: timeout(dice),
            lock_delay: delay(dice),
            interop: recipe.map(|recipe| Interop { path: format!("/legacy/{index}-{}", dice.index(2)), recipe }),
            ..Definition::default()
        };
        let path = LockPath::new("default", &format!("lock{index}")).expect("a plain name");
        Lock { path, layout, wanted, stored: None, replaced: false }
    }
}

/// Makes the mark that a holder of this key left when it vanished.
pub fn abandoned_mark(lock: &LockPath, key: &str) -> Op {
    let mark = Mark::new(Some(key), 1, Access::Write, NodeId { lock: lock.fingerprint(), serial: 0 });
    persistent(&format!("{}/{mark}", lock.marks()), Vec::new())
}

fn permits(dice: &mut Dice) -> u32 {
    dice.pick(&[1, 2, 2, 2, 3, 3, 5, 8, 40])
}

fn timeout(dice: &mut Dice) -> Duration {
    Duration::from_secs(dice.pick(&[4, 4, 4, 6, 10]))
}

fn delay(dice: &mut Dice) -> Duration {
    Duration::from_millis(dice.pick(&[0, 0, 0, 700, 3000]))
}

impl World {
    pub fn keep_reconciling(&mut self) {
        if self.quorum.leader.is_some() {
            self.replace_old_data();
            (0..self.locks.len()).for_each(|lock| self.reconcile(lock));
        }
        let pause = self.dice.span(2 * SECOND);
        self.after(MS + pause, World::keep_reconciling);
    }

    /// Takes one step towards the wanted definition.
    pub fn reconcile(&mut self, index: usize) {
        self.remove_unused_semaphore(index);
        let Lock { path, wanted, stored, replaced, .. } = &self.locks[index];
        if self.old_data.is_some() || (!replaced && stored.as_ref() == Some(wanted)) {
            return;
        }
        let (tree, at) = (&self.quorum.tree, path.definition());
        let age = tree.0.get(ROOT).map_or(0, |root| self.wall_ms() - root.stat.ctime_ms);
        let settled = age >= wanted.session_timeout.as_millis() as i64 || !self.assumptions.settles;
        let next = match stored {
            Some(stored) if *replaced && stored.phase == Phase::Retired => return self.remove_if_unused(index),
            Some(stored) if *replaced => Definition { phase: Phase::Retired, ..stored.clone() },
            Some(stored) if stored.phase == Phase::Open => wanted.clone(),
            _ => Definition { phase: if settled { Phase::Open } else { Phase::Settling }, ..wanted.clone() },
        };
        let ops = match stored {
            Some(stored) if *stored == next => return,
            Some(_) => vec![Op::SetData { path: at.into(), data: next.encode() }],
            None => {
                let dirs = [path.queue(), path.keys(), path.marks()].map(|dir| persistent(&dir, Vec::new()));
                let marks = (0..self.climate.other_marks).map(|number| abandoned_mark(path, &number.to_string()));
                let lock = [persistent(at, next.encode())].into_iter().chain(dirs).chain(marks);
                tree.ensure(parent(at)).into_iter().chain(lock).collect()
            }
        };
        trace!(self, "{path} is defined as {next:?}");
        let is_new = stored.is_none();
        self.commit(0, ops, Cause::Request);
        self.ledger.defined(index, &next, is_new);
        self.locks[index].replaced &= !is_new;
        self.locks[index].stored = Some(next);
    }

    fn remove_unused_semaphore(&mut self, index: usize) {
        let other = self.locks[index].stored.as_ref().filter(|stored| stored.mode != Mode::Semaphore);
        let Some(interop) = other.and_then(|stored| stored.interop.as_ref()) else { return };
        let (tree, dirs) = (&self.quorum.tree, SEMAPHORE_DIRS.map(|name| format!("{}/{name}", interop.path)));
        if dirs.iter().all(|dir| tree.0.contains_key(dir.as_str()) && tree.below(dir).next().is_none()) {
            self.commit(0, dirs.map(Op::Delete).into(), Cause::Request);
        }
    }

    fn remove_if_unused(&mut self, index: usize) {
        let (Lock { path, stored, .. }, tree) = (&self.locks[index], &self.quorum.tree);
        let shared = stored.iter().flat_map(|stored| &stored.interop).flat_map(|interop| tree.below(&interop.path));
        if tree.below(path.definition()).chain(shared).all(|(_, node)| node.owner.is_none()) {
            let below = tree.below(path.definition()).map(|(path, _)| path.to_string());
            let paths: Vec<String> = [path.definition().into()].into_iter().chain(below).collect();
            trace!(self, "{path} is removed");
            self.commit(0, paths.into_iter().rev().map(Op::Delete).collect(), Cause::Request);
            self.locks[index].stored = None;
        }
    }

    pub fn keep_administering(&mut self) {
        if self.calm {
            return;
        }
        if self.quorum.leader.is_some() {
            self.administer();
        }
        let pause = self.dice.span(self.climate.admin_pause);
        self.after(pause, World::keep_administering);
    }

    fn administer(&mut self) {
        let index = self.dice.index(self.locks.len());
        let (lock, dice) = (&mut self.locks[index], &mut self.dice);
        let change = match dice.index(8) {
            _ if lock.wanted.suspend => {
                lock.wanted.suspend = false;
                "resume"
            }
            0 => {
                lock.wanted.suspend = true;
                "suspend"
            }
            1 => {
                let mut next = Lock::new(index, dice);
                next.wanted.session_timeout = lock.wanted.session_timeout;
                *lock = Lock { stored: lock.stored.take(), replaced: true, ..next };
                "delete and make again"
            }
            // Settling covers only the timeout that the lock has then: see `World::may_lose_data`.
            2 if !self.lost_data => {
                let old = std::mem::replace(&mut lock.wanted.session_timeout, timeout(dice));
                if lock.wanted.session_timeout < old {
                    self.old_leases_until = self.now + 2 * old.as_micros() as Micros;
                }
                "change the timeout"
            }
            3 => {
                lock.wanted.lock_delay = delay(dice);
                "change the delay"
            }
            4 | 5 if lock.wanted.mode == Mode::Semaphore => {
                lock.wanted.permits = permits(dice);
                "change the permits"
            }
            4 | 6 => {
                let ends = [(); 2].map(|()| dice.among(self.ledger.standing()));
                let [Some(one), Some(other)] = ends else { return };
                lock.wanted.handover = Some(Handover { first: one.min(other), last: one.max(other) });
                "handover"
            }
            _ => return self.revoke(),
        };
        self.tally.add(change);
        self.reconcile(index);
    }

    fn revoke(&mut self) {
        let nodes = self.quorum.tree.0.iter().filter(|(path, node)| node.owner.is_some() && renewer(path).is_none());
        let Some((path, node)) = self.dice.among(nodes) else { return };
        let label = NodeData::decode(&node.data).filter(|_| self.dice.percent(50));
        let data = label.map_or(REVOKE.into(), |label| NodeData { revoked: true, ..label }.encode());
        trace!(self, "{path} is revoked");
        self.commit(0, vec![Op::SetData { path: path.to_string(), data }], Cause::Request);
    }
}
