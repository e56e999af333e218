//! The requests and watches that one connection has outstanding, and the lease that its writes earn.

use std::collections::BTreeMap;

use super::ghosts::Ghosts;
use super::protocol::{Action, ClaimId, Fault, Op, Reply, Request, RequestId, SessionId};
use crate::lease::{Lease, Stamp};
use crate::{LockPath, Time};

/// A node that ZooKeeper keeps refusing to delete, say after its ACL changed, would block the queue for good.
pub const REFUSALS: u32 = 5;

#[derive(Clone, Debug)]
pub enum Owner {
    Nobody,
    Session,
    /// The delete of a node that no claim knows, and how often it has been refused.
    Orphan(String, u32),
    Book(LockPath),
    Claim(ClaimId),
}

struct Asked {
    owner: Owner,
    stamp: Option<Stamp>,
    watch: bool,
    answered: bool,
}

pub struct Wire {
    session: SessionId,
    pub now: Time,
    /// Connected, and cleared of orphans. Until then only the session itself sends.
    pub up: bool,
    pub lease: Lease,
    pub ghosts: Ghosts,
    pub actions: Vec<Action>,
    asked: BTreeMap<RequestId, Asked>,
    /// Orphans whose delete was refused, and how often.
    refused: Vec<(String, u32)>,
    /// Counts from a base of the session's own, since a claim can move between sessions.
    sent: u64,
}

impl Wire {
    pub fn new(session: SessionId, now: Time) -> Wire {
        Wire {
            session,
            now,
            up: false,
            lease: Lease::default(),
            ghosts: Ghosts::default(),
            actions: Vec::new(),
            asked: BTreeMap::new(),
            refused: Vec::new(),
            sent: session.0 << 40,
        }
    }

    pub fn send(&mut self, owner: Owner, request: Request) -> RequestId {
        self.sent += 1;
        let id = RequestId(self.sent);
        if self.up || matches!(owner, Owner::Session) {
            let stamp = (self.up && matches!(request, Request::Write(_))).then(|| self.lease.stamp(self.now));
            let watch = matches!(
                request,
                Request::Children { watch: true, .. }
                    | Request::Data { watch: true, .. }
                    | Request::Stat { watch: true, .. }
            );
            self.asked.insert(id, Asked { owner, stamp, watch, answered: false });
            self.actions.push(Action::Send(self.session, id, request));
        }
        id
    }

    /// A write whose failure needs no answer.
    pub fn post(&mut self, op: Op) {
        self.send(Owner::Nobody, Request::Write(vec![op]));
    }

    /// Deletes a node of this session that no claim needs, however many tries it takes. If the connection breaks
    /// meanwhile, the sweep finds it.
    pub fn discard(&mut self, path: String) {
        self.delete_orphan(path, 0);
    }

    fn delete_orphan(&mut self, path: String, refusals: u32) {
        self.send(Owner::Orphan(path.clone(), refusals), Request::Write(vec![Op::Delete(path)]));
    }

    pub fn discarded(&mut self, path: String, refusals: u32, reply: &Reply) {
        match reply {
            Reply::Written(_) | Reply::Failed(_, Fault::NoNode) => {}
            _ if refusals + 1 >= REFUSALS => self.abandon(),
            _ => self.refused.push((path, refusals + 1)),
        }
    }

    pub fn retry_discards(&mut self) {
        std::mem::take(&mut self.refused).into_iter().for_each(|(path, refusals)| self.delete_orphan(path, refusals));
    }

    pub fn delete_due_ghosts(&mut self) {
        self.ghosts.take_due(self.now).into_iter().for_each(|mark| self.post(Op::Delete(mark)));
    }

    /// The last resort for a node that ZooKeeper will not let us delete.
    pub fn abandon(&mut self) {
        self.actions.push(Action::Abandon(self.session));
    }

    /// Drops the request's reply, and removes its watch.
    pub fn forget(&mut self, id: RequestId) {
        if self.asked.remove(&id).is_some_and(|asked| asked.answered) {
            self.actions.push(Action::Unwatch(self.session, id));
        }
    }

    /// Who the reply is for, and what it proves.
    pub fn answered(&mut self, id: RequestId, reply: &Reply) -> Option<(Owner, Option<Stamp>)> {
        let Some(asked) = self.asked.get_mut(&id) else {
            self.actions.push(Action::Unwatch(self.session, id));
            return None;
        };
        let answer = (asked.owner.clone(), asked.stamp.filter(|_| matches!(reply, Reply::Written(_))));
        asked.answered = true;
        if !asked.watch || matches!(reply, Reply::Failed(..)) {
            self.asked.remove(&id);
        }
        Some(answer)
    }

    pub fn fired(&mut self, id: RequestId) -> Option<Owner> {
        self.asked.remove(&id).map(|asked| asked.owner)
    }

    pub fn disconnected(&mut self) {
        self.up = false;
        self.asked.clear();
        self.refused.clear();
        self.actions.retain(|action| !matches!(action, Action::Send(..) | Action::Unwatch(..)));
    }
}
