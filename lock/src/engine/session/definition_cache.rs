//! One session's watched copy of one definition.
//!
//! It is read on the session that holds the nodes, so that a change is seen before anything that followed it. No claim
//! joins or is granted without it, so this is also where old data is refused: see `crate::engine::history`.

use std::collections::BTreeSet;
use std::time::Duration;

use super::continuity::Continuity;
use crate::engine::connection::{Connection, ReplyTo};
use crate::engine::history::{History, Known, Point};
use crate::engine::protocol::{Action, ClaimId, Fault, Reply, Request, RequestId, Stat};
use crate::path::ROOT;
use crate::{Definition, Epoch, LockPath, Phase, Problem, Time, definition};

/// A watch does not fire for a node that we may not read, so a definition that we lack is also polled.
const POLL: Duration = Duration::from_secs(3);
/// An unused definition is kept this long, so that the next hold need not read it.
const KEEP_UNUSED: Duration = Duration::from_secs(60);

pub struct CachedDefinition {
    pub definition: Definition,
    /// Its `version` changes with each edit, and its `czxid` when the lock is deleted and made again.
    pub stat: Stat,
    pub epoch: Epoch,
}

impl CachedDefinition {
    /// It rises with each edit, each new lock and each new root.
    fn edition(&self) -> (i64, i64, i32) {
        (self.epoch.ctime_ms, self.stat.czxid, self.stat.version)
    }
}

/// What a reading is checked against.
pub struct Checker<'a> {
    pub history: &'a mut History,
    pub continuity: &'a mut Continuity,
    pub connection: &'a mut Connection,
}

/// The requests of one reading, in the order of their replies.
#[derive(Clone, Copy)]
struct Reading {
    /// What was known when it began.
    known: Known,
    /// A sync or, on a connection that has yet to be checked, a write.
    catch_up: RequestId,
    watch: RequestId,
    data: RequestId,
    root: RequestId,
}

#[derive(Default)]
pub struct DefinitionCache {
    /// The outcome of the last reading, if one has ended.
    pub latest: Option<Result<CachedDefinition, Problem>>,
    /// Nothing says that `latest` is outdated. No node is made and no grant given otherwise.
    pub fresh: bool,
    pub users: BTreeSet<ClaimId>,
    pub last_used: Time,
    read_at: Time,
    reading: Option<Reading>,
    /// What came of the reading's write, if it made one.
    zxid: Option<Result<i64, Fault>>,
    /// What was said of the definition's znode, until the root's reply comes.
    first_reply: Option<Reply>,
}

impl DefinitionCache {
    pub fn read(&mut self, lock: &LockPath, connection: &mut Connection) {
        self.invalidate(connection);
        // A definition that was just written through another server must be found.
        let catch_up =
            if connection.checked.is_some() { Request::Sync } else { Request::Zxid(lock.definition().into()) };
        let known = connection.known;
        let mut send = |request| connection.send(ReplyTo::Definition(lock.clone()), request);
        self.reading = Some(Reading {
            known,
            catch_up: send(catch_up),
            watch: send(Request::Stat { path: lock.definition().into(), watch: true }),
            data: send(Request::Data { path: lock.definition().into(), watch: false }),
            root: send(Request::Stat { path: ROOT.into(), watch: false }),
        });
        self.read_at = connection.now;
    }

    /// Drops the watch, and any reading that is under way.
    pub fn invalidate(&mut self, connection: &mut Connection) {
        self.fresh = false;
        self.first_reply = None;
        self.zxid = None;
        if let Some(Reading { catch_up, watch, data, root, .. }) = self.reading.take() {
            for id in [catch_up, watch, data, root] {
                connection.cancel(id);
            }
        }
    }

    /// Returns whether the reading is over.
    pub fn handle_reply(&mut self, lock: &LockPath, id: RequestId, reply: Reply, checker: &mut Checker) -> bool {
        let Some(reading) = self.reading else { return false };
        if id == reading.root {
            self.finish_reading(lock, reading.known, reply, checker);
            return true;
        }
        match &reply {
            Reply::Zxid(zxid) => self.zxid = Some(Ok(*zxid)),
            Reply::Failed(_, fault) if id == reading.catch_up => self.zxid = Some(Err(fault.clone())),
            _ => {}
        }
        if id == reading.data || (id == reading.watch && matches!(reply, Reply::Failed(..))) {
            self.first_reply.get_or_insert(reply);
        }
        false
    }

    fn finish_reading(&mut self, lock: &LockPath, known: Known, root: Reply, checker: &mut Checker) {
        let outcome = match (self.first_reply.take(), root) {
            (Some(Reply::Data(bytes, stat)), Reply::Stat(Some(root))) => {
                let epoch = Epoch { ctime_ms: root.ctime_ms, czxid: root.czxid };
                Definition::decode(lock, &bytes).map(|definition| CachedDefinition { definition, stat, epoch })
            }
            // A busy server is no reason to give up a lock.
            (Some(Reply::Failed(_, Fault::Other(_))), _) | (_, Reply::Failed(_, Fault::Other(_)))
                if self.latest.is_some() =>
            {
                return;
            }
            (Some(Reply::Failed(_, Fault::NoNode)), _) => Err(definition::not_found(lock)),
            (Some(Reply::Failed(_, fault)), _) => Err(fault.on(lock.definition())),
            (_, Reply::Failed(_, fault)) => Err(fault.on(ROOT)),
            _ => Err(definition::not_found(lock)),
        };
        let outcome = match outcome {
            Ok(cached) => match self.check(lock, &cached, known, checker) {
                Some(verdict) => verdict.map(|()| cached),
                None => return,
            },
            Err(problem) => Err(problem),
        };
        if let Ok(cached) = &outcome {
            if self.get().is_some_and(|before| cached.edition() < before.edition()) {
                checker.continuity.broken(checker.history);
            }
            checker.history.note_timeout(lock, cached.definition.session_timeout, checker.connection.now);
        }
        self.latest = Some(outcome);
        self.fresh = true;
    }

    /// Whether the data that the definition came from may be used. None if only another reading can tell.
    fn check(
        &mut self,
        lock: &LockPath,
        cached: &CachedDefinition,
        known: Known,
        Checker { history, continuity, connection }: &mut Checker,
    ) -> Option<Result<(), Problem>> {
        let CachedDefinition { definition, stat, epoch } = cached;
        if connection.checked == Some(*epoch) {
            return Some(Ok(()));
        }
        connection.checked = None;
        let zxid = match self.zxid.take() {
            Some(Ok(zxid)) if zxid > stat.czxid.max(epoch.czxid) => zxid,
            Some(Err(Fault::Other(_))) if self.latest.is_some() => return None,
            Some(Err(fault)) if fault != Fault::NoNode => return Some(Err(fault.on(lock.definition()))),
            // The lock or the root is newer than the reading.
            _ => {
                self.read(lock, connection);
                return None;
            }
        };
        let verdict = continuity.check(history, known, Point { epoch: *epoch, zxid }, definition, connection.now);
        if verdict.is_err() {
            connection.actions.push(Action::ReadFloor);
        } else if definition.phase != Phase::Settling {
            connection.checked = Some(*epoch);
        }
        Some(verdict)
    }

    /// The definition as it was last read, fresh or not.
    pub fn get(&self) -> Option<&CachedDefinition> {
        self.latest.as_ref()?.as_ref().ok()
    }

    /// The definition, if a claim may act on it.
    pub fn get_fresh(&self) -> Option<&CachedDefinition> {
        if self.fresh { self.get() } else { None }
    }

    pub fn timeout(&self) -> Option<Duration> {
        Some(self.get()?.definition.session_timeout)
    }

    pub fn needs_polling(&self, now: Time) -> bool {
        self.get_fresh().is_none() && now - self.read_at >= POLL
    }

    /// Whether no claim uses it, or is likely to on this session.
    pub fn can_be_dropped(&self, session_timeout: Duration, now: Time) -> bool {
        self.users.is_empty() && (self.timeout() != Some(session_timeout) || now - self.last_used >= KEEP_UNUSED)
    }
}
