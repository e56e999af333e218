//! Old data that returns, and the new root with which the operator answers it.

use std::collections::BTreeMap;

use zklock_lock::engine::Op;
use zklock_lock::path::ROOT;
use zklock_lock::{Epoch, Token};

use crate::dice::{Micros, SECOND};
use crate::ledger::{Cause, Standing};
use crate::quorum::Session;
use crate::tree::Tree;
use crate::world::World;

/// All that a server has on its disk.
pub struct Backup {
    tree: Tree,
    sessions: BTreeMap<u64, Session>,
    zxid: i64,
    standing: Standing,
}

/// Old data that the operator has yet to replace.
#[derive(Clone, Copy)]
pub struct OldData {
    /// The election that it came back with.
    election: i64,
    noticed_at: Micros,
}

impl World {
    pub fn back_up(&self) -> Backup {
        let quorum = &self.quorum;
        Backup {
            tree: quorum.tree.clone(),
            sessions: quorum.sessions.clone(),
            zxid: quorum.zxid,
            standing: self.ledger.back_up(),
        }
    }

    /// The servers stop for `span`, and come back with the backup. The operator is not told.
    pub fn restore(&mut self, backup: Backup, span: Micros) {
        trace!(self, "the data goes back to {:#x}", backup.zxid);
        self.stop_ensemble(span);
        self.lost_data = true;
        (self.quorum.tree, self.quorum.sessions, self.quorum.zxid) = (backup.tree, backup.sessions, backup.zxid);
        self.quorum.sessions.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.touch(id));
        self.ledger.restored(backup.standing);
    }

    /// A backup from before the last election is restored.
    pub fn restore_a_backup(&mut self, span: Micros) -> Option<()> {
        self.may_lose_data()?;
        let backup = self.back_up();
        self.isolate(self.quorum.leader?, span / 4, 0);
        self.lost_data = true;
        self.bring_back_later(backup, span);
        Some(())
    }

    /// The servers come back empty, and later one of them brings the old data.
    pub fn bring_back_the_old_root(&mut self, span: Micros) -> Option<()> {
        let backup = self.back_up();
        self.lose_data(span / 4)?;
        self.bring_back_later(backup, span);
        Some(())
    }

    /// Only data whose tokens are behind is certain to be found out. `history` has the cases of other data.
    fn bring_back_later(&mut self, backup: Backup, span: Micros) {
        let (later, unnoticed) = (self.dice.between(SECOND, 20 * SECOND), self.dice.span(15 * SECOND));
        self.healed_at = self.healed_at.max(self.now + later + span / 4 + unnoticed);
        self.after(later, move |world| {
            // The ensemble's other users have been busy.
            world.quorum.zxid += 1 << 20;
            let election = (backup.zxid >> 32) + 1;
            let (reached, resumes_at) = (world.reached(), token_at(&backup.tree, election << 32));
            if reached > resumes_at {
                world.tally.add("old data that returns");
                world.floor = reached;
                world.old_data = Some(OldData { election, noticed_at: world.now + span / 4 + unnoticed });
                world.restore(backup, span / 4);
            }
        });
    }

    fn reached(&self) -> Option<Token> {
        token_at(&self.quorum.tree, self.quorum.zxid)
    }

    /// The operator acts late, but before a further election could lift the old data's tokens.
    pub fn replace_old_data(&mut self) {
        let is_due = |old: OldData| old.noticed_at <= self.now || old.election < self.quorum.zxid >> 32;
        if self.old_data.map_or(self.reached().is_some() && self.reached() < self.floor, is_due) {
            self.remove_root();
        }
    }

    /// The next `reconcile` makes a new one.
    pub fn remove_root(&mut self) {
        trace!(self, "the root is removed");
        let below = self.quorum.tree.below(ROOT).map(|(path, _)| path.to_string());
        let paths: Vec<String> = [ROOT.into()].into_iter().chain(below).collect();
        self.ledger.root_removed();
        self.commit(0, paths.into_iter().rev().map(Op::Delete).collect(), Cause::Request);
        self.locks.iter_mut().for_each(|lock| lock.stored = None);
        self.old_data = None;
    }
}

fn token_at(tree: &Tree, zxid: i64) -> Option<Token> {
    let root = tree.0.get(ROOT)?.stat;
    Some(Epoch { ctime_ms: root.ctime_ms, czxid: root.czxid }.token(zxid))
}
