//! Making a claim's node.
//!
//! ```text
//!  ReadingAcl ──────► Creating ──────────────────► ReadingStat ──► joined
//!  shared paths only   │  ▲ the directory was, or    only if the server
//!                      └──┘ was not, there after all  gave no stat
//! ```
//!
//! If the connection breaks meanwhile, the sweep deletes whatever was made, and the claim begins again.

use std::sync::Arc;

use super::context::Context;
use super::own_node::{HeldMutex, Origin, OwnNode, node_deleted};
use crate::engine::connection::{QueueKey, ReplyTo};
use crate::engine::protocol::{ClaimId, Fault, Kind, Op, Reply, Request, RequestId, Stat};
use crate::engine::queue_watch::{NodeInfo, NodeKey, QueueWatch, ServerClock};
use crate::engine::session::CachedDefinition;
use crate::engine::view::ClaimSpec;
use crate::mark::Mark;
use crate::node::{NodeData, NodeId};
use crate::path::base;
use crate::queue::Queue;
use crate::{Epoch, Mode, Problem, Reason, Time};

enum JoinStep {
    ReadingAcl,
    Creating,
    /// Before 3.7.2 and 3.8.2, a create inside a transaction is answered with its path alone.
    ReadingStat {
        path: String,
        made_by: RequestId,
    },
}

pub struct Join {
    pub origin: Origin,
    mutex: Option<HeldMutex>,
    /// The definition's version, and the root, as they were when this began.
    version: i32,
    epoch: Epoch,
    make_directory: bool,
    step: JoinStep,
    request: Option<RequestId>,
    began: Time,
}

pub enum Progress {
    NotYet(Box<Join>),
    Joined(Box<OwnNode>),
    /// The definition has changed. These nodes must be deleted.
    Outdated(Vec<String>),
    /// These nodes must be deleted.
    Failed(Problem, Vec<String>),
}

impl Join {
    /// Joins the lock's queue or, if that has a mutex and `mutex` is not held yet, the mutex's.
    pub fn begin(
        claim: ClaimId,
        id: NodeId,
        data: Arc<NodeData>,
        mutex: Option<HeldMutex>,
        spec: &ClaimSpec,
        cached: &CachedDefinition,
        context: &mut Context,
    ) -> Box<Join> {
        let definition = &cached.definition;
        let lock_queue = Queue::of(&spec.lock, definition, spec.key.as_deref());
        let for_mutex = lock_queue.mutex().is_some() && mutex.is_none();
        let queue = match lock_queue.mutex() {
            Some(mutex_queue) if for_mutex => mutex_queue.clone(),
            _ => lock_queue,
        };
        let queue_key = QueueKey::new(&queue.dir, &spec.lock, cached.stat.czxid);
        let new_watch = || QueueWatch::new(queue_key.clone(), queue.clone(), &spec.lock, definition);
        context.queues.get_or_insert(&queue_key, new_watch).attach(claim);

        let mut join = Box::new(Join {
            mutex,
            version: cached.stat.version,
            epoch: cached.epoch,
            // A key's directory exists only while someone holds or waits, so it is usually missing.
            make_directory: spec.key.is_some(),
            step: if queue.shared { JoinStep::ReadingAcl } else { JoinStep::Creating },
            request: None,
            began: context.connection.now,
            origin: Origin {
                claim,
                id,
                data,
                acl: definition.acl.clone(),
                incarnation: cached.stat.czxid,
                exclusive: definition.mode == Mode::Exclusive,
                for_mutex,
                queue,
                queue_key,
            },
        });
        join.send(spec, context);
        join
    }

    fn send(&mut self, spec: &ClaimSpec, context: &mut Context) {
        let request = match &self.step {
            JoinStep::ReadingAcl => Request::Prepare(self.origin.queue.dir.clone()),
            JoinStep::Creating => Request::Write(self.transaction(spec)),
            JoinStep::ReadingStat { path, .. } => Request::Stat { path: path.clone(), watch: false },
        };
        self.request = Some(context.connection.send(ReplyTo::Claim(self.origin.claim), request));
        if matches!(self.step, JoinStep::Creating) && !self.make_directory {
            context.queues.change(&self.origin.queue_key, |watch| watch.list_behind_create(context.connection));
        }
    }

    /// It checks the definition's version first, so that nobody joins a lock that has been retired or suspended.
    fn transaction(&self, spec: &ClaimSpec) -> Vec<Op> {
        let Origin { queue, acl, .. } = &self.origin;
        let create = |path, data, kind| Op::Create { path, data, kind, acl: acl.clone() };
        let mut ops = vec![Op::Check { path: spec.lock.definition().into(), version: self.version }];
        if self.make_directory {
            let kind = if spec.key.is_some() { Kind::Container } else { Kind::Persistent };
            ops.push(create(queue.dir.clone(), Vec::new(), kind));
        }
        let path = queue.child(&queue.family.prefix(self.origin.id, spec.access));
        ops.push(create(path, self.origin.data.encode(), Kind::EphemeralSequential));
        ops
    }

    pub fn handle_reply(
        mut self: Box<Self>,
        id: RequestId,
        reply: Reply,
        spec: &ClaimSpec,
        context: &mut Context,
    ) -> Progress {
        if self.request != Some(id) {
            return Progress::NotYet(self);
        }
        match (&self.step, reply) {
            (JoinStep::ReadingAcl, Reply::Acl(acl)) => {
                self.origin.acl = acl;
                self.step = JoinStep::Creating;
            }
            (JoinStep::Creating, Reply::Written(Some((path, stat)))) => {
                if self.is_believable(stat) {
                    return self.joined(path, stat, id, spec, context);
                }
                self.step = JoinStep::ReadingStat { path, made_by: id };
            }
            (JoinStep::Creating, Reply::Failed(0, Fault::BadVersion | Fault::NoNode)) => {
                return Progress::Outdated(self.nodes());
            }
            (JoinStep::Creating, Reply::Failed(1, Fault::NodeExists)) if self.make_directory => {
                self.make_directory = false
            }
            (JoinStep::Creating, Reply::Failed(1, Fault::NoNode)) if self.origin.queue.shared => {
                self.step = JoinStep::ReadingAcl
            }
            (JoinStep::Creating, Reply::Failed(1, Fault::NoNode)) if !self.make_directory => self.make_directory = true,
            (JoinStep::ReadingStat { path, made_by }, Reply::Stat(Some(stat))) if self.is_believable(stat) => {
                let (path, made_by) = (path.clone(), *made_by);
                return self.joined(path, stat, made_by, spec, context);
            }
            (JoinStep::ReadingStat { .. }, Reply::Stat(None)) => {
                return Progress::Failed(node_deleted(), self.nodes());
            }
            (_, Reply::Failed(_, fault)) => return Progress::Failed(fault.on(&self.origin.queue.dir), self.nodes()),
            _ => return Progress::Failed(self.impossible_answer(), self.nodes()),
        }
        self.send(spec, context);
        Progress::NotYet(self)
    }

    /// The node was made under its definition, and so after it and after the root. No other stat becomes a token.
    fn is_believable(&self, stat: Stat) -> bool {
        stat.czxid > self.origin.incarnation.max(self.epoch.czxid) && stat.ctime_ms > 0
    }

    fn impossible_answer(&self) -> Problem {
        Reason::ZooKeeperError.because(format!(
            "ZooKeeper's answer about a new node in {} cannot be right, so no token was made from it: check that the \
             servers are ZooKeeper 3.6 or later, and that nothing between alters their replies",
            self.origin.queue.dir
        ))
    }

    /// The nodes that are known to exist.
    fn nodes(&self) -> Vec<String> {
        let mut nodes = Vec::new();
        if let JoinStep::ReadingStat { path, .. } = &self.step {
            nodes.push(path.clone());
        }
        if let Some(mutex) = &self.mutex {
            nodes.push(mutex.path.clone());
        }
        nodes
    }

    fn joined(
        mut self: Box<Self>,
        path: String,
        stat: Stat,
        made_by: RequestId,
        spec: &ClaimSpec,
        context: &mut Context,
    ) -> Progress {
        let Some(position) = self.origin.queue.family.parse(base(&path)) else {
            self.step = JoinStep::ReadingStat { path, made_by };
            return Progress::Failed(self.impossible_answer(), self.nodes());
        };
        let now = context.connection.now;
        let key = NodeKey { position: position.ranked(stat.czxid), name: base(&path).into() };
        let mark = Mark::new(spec.key.as_deref(), stat.czxid, spec.access, self.origin.id);
        let node = NodeInfo {
            key: key.clone(),
            made_by,
            made_directory: self.make_directory,
            mark: mark.clone(),
            clock: ServerClock { ms: stat.ctime_ms, after: self.began, before: now },
        };
        let claim = self.origin.claim;
        context.queues.change(&self.origin.queue_key, |watch| watch.add_node(claim, node, context.connection));
        let token = self.epoch.token(stat.czxid);
        Progress::Joined(Box::new(OwnNode::new(self.origin, key, token, mark, self.mutex, now)))
    }
}
