//! One session's watched copy of one definition.
//!
//! It is read on the session that holds the nodes, so that a change is seen before anything that followed it.

use std::collections::BTreeSet;
use std::time::Duration;

use super::protocol::{ClaimId, Fault, Reply, Request, RequestId, Stat};
use super::wire::{Owner, Wire};
use crate::path::ROOT;
use crate::{Definition, Epoch, LockPath, Problem, Time, definition};

/// A watch does not fire for a node that we may not read, so a definition that we lack is also polled.
const POLL: Duration = Duration::from_secs(3);
const KEEP_UNUSED: Duration = Duration::from_secs(60);

pub struct Known {
    pub definition: Definition,
    pub stat: Stat,
    pub epoch: Epoch,
}

#[derive(Default)]
pub struct Book {
    pub known: Option<Result<Known, Problem>>,
    /// Nothing says that `known` is outdated. No node is made and no grant given otherwise.
    pub fresh: bool,
    pub users: BTreeSet<ClaimId>,
    pub last_used: Time,
    read_at: Time,
    /// The watch, the definition and the root.
    asked: Option<[RequestId; 3]>,
    definition: Option<Reply>,
}

impl Book {
    pub fn read(&mut self, lock: &LockPath, wire: &mut Wire) {
        self.forget(wire);
        // A definition that was just written through another server must be found.
        wire.send(Owner::Nobody, Request::Sync);
        let path = || lock.definition().to_owned();
        let requests = [
            Request::Stat { path: path(), watch: true },
            Request::Data { path: path(), watch: false },
            Request::Stat { path: ROOT.into(), watch: false },
        ];
        self.asked = Some(requests.map(|request| wire.send(Owner::Book(lock.clone()), request)));
        self.read_at = wire.now;
    }

    pub fn forget(&mut self, wire: &mut Wire) {
        self.fresh = false;
        self.definition = None;
        self.asked.take().into_iter().flatten().for_each(|id| wire.forget(id));
    }

    /// Returns whether the reading is over.
    pub fn answered(&mut self, lock: &LockPath, id: RequestId, reply: Reply) -> bool {
        let Some([watch, data, root]) = self.asked else { return false };
        let failure = matches!(reply, Reply::Failed(..));
        if id == data || (id == watch && failure) {
            self.definition.get_or_insert(reply);
            return false;
        } else if id != root {
            return false;
        }
        let known = match (self.definition.take(), reply) {
            (Some(Reply::Data(bytes, stat)), Reply::Stat(Some(root))) => {
                let epoch = Epoch { ctime_ms: root.ctime_ms, czxid: root.czxid };
                Definition::decode(lock, &bytes).map(|definition| Known { definition, stat, epoch })
            }
            // A busy server is no reason to give up a lock.
            (Some(Reply::Failed(_, Fault::Other(_))), _) | (_, Reply::Failed(_, Fault::Other(_)))
                if self.known.is_some() =>
            {
                return true;
            }
            (Some(Reply::Failed(_, Fault::NoNode)), _) => Err(definition::not_found(lock)),
            (Some(Reply::Failed(_, fault)), _) => Err(fault.on(lock.definition())),
            (_, Reply::Failed(_, fault)) => Err(fault.on(ROOT)),
            _ => Err(definition::not_found(lock)),
        };
        (self.known, self.fresh) = (Some(known), true);
        true
    }

    pub fn timeout(&self) -> Option<Duration> {
        Some(self.known.as_ref()?.as_ref().ok()?.definition.session_timeout)
    }

    pub fn needs_polling(&self, now: Time) -> bool {
        (!self.fresh || self.timeout().is_none()) && now - self.read_at >= POLL
    }

    /// An unused definition is kept for a while, so that the next hold need not read it.
    pub fn is_spare(&self, session_timeout: Duration, now: Time) -> bool {
        self.users.is_empty() && (self.timeout() != Some(session_timeout) || now - self.last_used >= KEEP_UNUSED)
    }
}
