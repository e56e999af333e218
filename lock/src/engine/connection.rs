//! The requests and watches that one connection has outstanding, and the lease that its writes earn.
//!
//! ```text
//!  send ──► Window ──► MarkCache ──► actions, for the driver        the session's own requests pass both
//! ```

use std::collections::BTreeMap;
use std::sync::Arc;

use super::history::Known;
use super::mark_cache::MarkCache;
use super::protocol::{Action, ClaimId, Op, Reply, Request, RequestId, SessionId, TreeChange};
use super::renewals::Renewals;
use super::shared_release::{BUSY, PAUSE_AFTER_FAILURE, RELEASE_BYTES, SharedRelease};
use super::window::Window;
use crate::lease::{Lease, Proof, Term};
use crate::{Epoch, LockPath, Time};

/// Names a queue: its directory, its lock, and the czxid of that lock's definition. Two locks can share an interop
/// path, and a lock that is deleted and made again can have other rules.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct QueueKey(Arc<(String, LockPath, i64)>);

impl QueueKey {
    pub fn new(dir: &str, lock: &LockPath, incarnation: i64) -> QueueKey {
        QueueKey(Arc::new((dir.to_owned(), lock.clone(), incarnation)))
    }
}

/// Who is given a request's reply, and told when its watch fires.
#[derive(Clone, Debug)]
pub enum ReplyTo {
    Nobody,
    /// The lease's rounds and renewals, and the sweep after a resume. These requests go ahead of all that wait.
    Session,
    /// The read that ends a round, when it is also of use to this queue. It goes ahead too.
    SessionAndQueue(QueueKey),
    /// The delete of a node that no claim needs, and how often it has been refused.
    Leftover {
        path: String,
        refusals: u32,
    },
    Definition(LockPath),
    Queue(QueueKey),
    Claim(ClaimId),
    /// All the claims of a shared release.
    Claims(Vec<ClaimId>),
}

/// What the sender of a request is given.
pub enum Delivery {
    Reply(RequestId, Reply),
    Fired { id: RequestId, deleted: bool },
    Created(RequestId),
}

/// A request that has no reply yet, or whose watch has not fired.
struct Outstanding {
    reply_to: ReplyTo,
    proof: Option<Proof>,
    watch: bool,
    answered: bool,
}

/// The engine's account of a connection that the driver has. Everything in the engine sends through it.
pub struct Connection {
    session: SessionId,
    pub now: Time,
    /// What the process knew of ZooKeeper's history at `now`.
    pub known: Known,
    /// The root under which this connection's data was found not to be old.
    pub checked: Option<Epoch>,
    /// Connected, and swept of leftovers. Until then only the session itself sends.
    pub up: bool,
    /// The session may have nodes that no claim knows of, so the next sweep is not surprised by them.
    pub expects_leftovers: bool,
    pub lease: Lease,
    pub renewals: Renewals,
    /// For the driver.
    pub actions: Vec<Action>,
    outstanding: BTreeMap<RequestId, Outstanding>,
    window: Window,
    marks: MarkCache,
    shared_release: Option<SharedRelease>,
    no_sharing_before: Time,
    last_id: u64,
}

impl Connection {
    pub fn new(session: SessionId, now: Time) -> Connection {
        Connection {
            session,
            now,
            known: Known::default(),
            checked: None,
            up: false,
            expects_leftovers: false,
            lease: Lease::default(),
            renewals: Renewals::default(),
            actions: Vec::new(),
            outstanding: BTreeMap::new(),
            window: Window::new(),
            marks: MarkCache::new(session),
            shared_release: None,
            no_sharing_before: Time::ZERO,
            // Each session counts from a base of its own, since a claim can move between sessions.
            last_id: session.0 << 40,
        }
    }

    /// Until when neither an expiry nor a takeover can remove the node of a claim that was granted in this term. None if
    /// that time has passed since the grant, so that someone else may have held meanwhile.
    pub fn lease_of(&self, claim: ClaimId, granted_in: Term) -> Option<Time> {
        let until = self.lease.until().min(self.renewals.until(claim));
        (self.lease.term(self.now) == Some(granted_in) && self.now < until).then_some(until)
    }

    /// Sends the renewals that are due, and returns the id of the last that can prove the lease.
    pub fn send_renewals(&mut self) -> Option<RequestId> {
        let mut last = None;
        for write in self.renewals.take_writes(self.now) {
            let renews = write.renews();
            let id = self.send(ReplyTo::Session, Request::Write(write.ops));
            self.renewals.sent(id, write.backs);
            if renews {
                last = Some(id);
            }
        }
        last
    }

    /// Ids rise, and apart from the session's own and shared releases, requests reach ZooKeeper in the order of their
    /// ids. While the connection is down the request is dropped: its sender starts again when it is next up.
    pub fn send(&mut self, reply_to: ReplyTo, request: Request) -> RequestId {
        self.send_expecting(reply_to, request, 0)
    }

    /// Sends a request whose reply may be about `reply_bytes` long.
    pub fn send_expecting(&mut self, reply_to: ReplyTo, request: Request, reply_bytes: usize) -> RequestId {
        let id = self.next_id();
        self.send_as(id, reply_to, request, reply_bytes);
        id
    }

    fn next_id(&mut self) -> RequestId {
        self.last_id += 1;
        RequestId(self.last_id)
    }

    fn send_as(&mut self, id: RequestId, reply_to: ReplyTo, request: Request, reply_bytes: usize) {
        let urgent = matches!(reply_to, ReplyTo::Session | ReplyTo::SessionAndQueue(_));
        if !self.up && !urgent {
            return;
        }
        let proof = match request {
            Request::Write(_) if self.up => Some(self.lease.proof(self.now)),
            _ => None,
        };
        self.outstanding.insert(id, Outstanding { reply_to, proof, watch: sets_watch(&request), answered: false });
        if urgent {
            self.window.bypass(id, self.now);
            self.actions.push(Action::Send(self.session, id, request));
        } else {
            self.window.push(id, request, reply_bytes);
            self.flush();
        }
    }

    /// Whether a release would do well to share its transaction now.
    pub fn shares_releases(&self) -> bool {
        let is_busy = self.shared_release.is_some() || self.window.in_flight() >= BUSY;
        is_busy && self.no_sharing_before <= self.now
    }

    /// Adds a claim's deletes to the next shared release, and returns its id. Call it only while `shares_releases`, when
    /// the replies that it waits for are sure to come.
    pub fn share_release(&mut self, claim: ClaimId, ops: Vec<Op>) -> RequestId {
        let mut shared = self.shared_release.take().unwrap_or_else(|| SharedRelease::new(self.next_id()));
        let id = shared.id;
        shared.claims.push(claim);
        shared.ops.extend(ops);
        self.shared_release = Some(shared);
        self.send_shared_release_if_due();
        id
    }

    fn send_shared_release_if_due(&mut self) {
        if let Some(SharedRelease { id, claims, ops, .. }) = self.shared_release.take_if(|shared| shared.is_due()) {
            let bytes = claims.len() * RELEASE_BYTES;
            self.send_as(id, ReplyTo::Claims(claims), Request::Write(ops), bytes);
        }
    }

    /// Sends a write whose failure does not matter.
    pub fn send_and_forget(&mut self, ops: Vec<Op>) {
        self.send(ReplyTo::Nobody, Request::Write(ops));
    }

    /// Passes the driver as many waiting requests as the window has room for.
    pub fn flush(&mut self) {
        while let Some((id, request)) = self.window.pop(self.now) {
            self.marks.send(id, request, &mut self.actions);
        }
    }

    /// Whether every request has been answered.
    pub fn is_idle(&self) -> bool {
        self.window.is_empty()
    }

    /// Has the driver give up on the session: the last resort for nodes that cannot be deleted.
    pub fn abandon_session(&mut self) {
        self.actions.push(Action::Abandon(self.session));
    }

    /// Drops a read's reply, and removes its watch.
    pub fn cancel(&mut self, id: RequestId) {
        self.window.cancel(id);
        if self.outstanding.remove(&id).is_some_and(|request| request.answered) {
            self.actions.push(Action::Unwatch(self.session, id));
        }
    }

    /// Every reply comes here first. Returns it as its sender expects it, unless the mark cache has kept it.
    pub fn receive(&mut self, id: RequestId, reply: Reply) -> Option<Reply> {
        self.marks.handle_reply(id, reply, &mut self.actions)
    }

    /// Only the mark cache sets persistent watches.
    pub fn handle_tree_change(&mut self, id: RequestId, change: TreeChange) {
        self.marks.handle_change(id, change, &mut self.actions);
    }

    /// Returns whom the reply is for and, for a write that succeeded, what it proves. None if it was cancelled.
    pub fn handle_reply(&mut self, id: RequestId, reply: &Reply) -> Option<(ReplyTo, Option<Proof>)> {
        self.window.answered(id, self.now);
        if let Some(shared) = &mut self.shared_release {
            shared.replies += 1;
        }
        self.send_shared_release_if_due();
        let Some(request) = self.outstanding.get_mut(&id) else {
            self.actions.push(Action::Unwatch(self.session, id));
            return None;
        };
        let reply_to = request.reply_to.clone();
        let proof = if matches!(reply, Reply::Written(_)) { request.proof } else { None };
        request.answered = true;
        if let (ReplyTo::Claims(_), Reply::Failed(..)) = (&reply_to, reply) {
            self.no_sharing_before = self.now + PAUSE_AFTER_FAILURE;
        }
        if !request.watch || matches!(reply, Reply::Failed(..)) {
            self.outstanding.remove(&id);
        }
        Some((reply_to, proof))
    }

    /// Returns whose watch it was. None if it was cancelled.
    pub fn handle_fired(&mut self, id: RequestId) -> Option<ReplyTo> {
        self.outstanding.remove(&id).map(|request| request.reply_to)
    }

    pub fn disconnected(&mut self) {
        self.up = false;
        self.checked = None;
        self.outstanding.clear();
        self.window = Window::new();
        self.marks.disconnected();
        self.renewals.disconnected();
        self.shared_release = None;
        self.actions.retain(|action| !matches!(action, Action::Send(..) | Action::Unwatch(..)));
    }
}

fn sets_watch(request: &Request) -> bool {
    match request {
        Request::Children { watch, .. } | Request::Data { watch, .. } | Request::Stat { watch, .. } => *watch,
        Request::WatchTree(_) => true,
        Request::Sync | Request::Zxid(_) | Request::Write(_) | Request::Prepare(_) => false,
        Request::ChildrenAndStat(_) | Request::Ephemerals => false,
    }
}
