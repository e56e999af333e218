//! Making a node.

use super::Want;
use super::book::Known;
use super::ghosts::ServerClock;
use super::look::{Look, Spot, Verdict};
use super::place::Place;
use super::protocol::{ClaimId, Fault, Kind, Op, Reply, Request, RequestId, Stat};
use super::wire::{Owner, Wire};
use crate::acl::Entry as AclEntry;
use crate::mark::Mark;
use crate::node::{Label, NodeId};
use crate::path::base;
use crate::queue::Queue;
use crate::{Epoch, Mode, Problem, Time, Token};

/// A node on its way. If the connection breaks meanwhile, the sweep deletes whatever was made, and the claim begins again.
pub struct Entry {
    claim: ClaimId,
    id: NodeId,
    label: Label,
    queue: Queue,
    /// The gate node that is held meanwhile, and its token.
    pub gate: Option<(String, Token)>,
    at_gate: bool,
    /// The definition's version and czxid, and the root, as they were when this began.
    version: i32,
    incarnation: i64,
    epoch: Epoch,
    exclusive: bool,
    acl: Option<Vec<AclEntry>>,
    make_dir: bool,
    asked: Option<RequestId>,
    began: Time,
    pub look: Look,
}

pub enum Entered {
    NotYet(Box<Entry>),
    Placed(Box<Place>),
    /// The definition has changed. Its watch has fired or will.
    Outdated,
    Failed(Problem),
}

impl Entry {
    /// Joins the queue or, if it has a gate and `gate` is not held yet, the gate's.
    pub fn begin(
        claim: ClaimId,
        id: NodeId,
        label: Label,
        gate: Option<(String, Token)>,
        want: &Want,
        known: &Known,
        wire: &mut Wire,
    ) -> Box<Entry> {
        let mut queue = Queue::of(&want.lock, &known.definition, want.key.as_deref());
        let at_gate = queue.gate.take().filter(|_| gate.is_none()).map(|gate| queue = *gate).is_some();
        let mut entry = Box::new(Entry {
            claim,
            id,
            label,
            gate,
            at_gate,
            version: known.stat.version,
            incarnation: known.stat.czxid,
            epoch: known.epoch,
            exclusive: known.definition.mode == Mode::Exclusive,
            acl: (!queue.shared).then(|| known.definition.acl.clone()),
            // A key's directory exists only while it is contended, which is the rarer case.
            make_dir: want.key.is_some(),
            asked: None,
            began: wire.now,
            look: Look::new(claim),
            queue,
        });
        entry.send(want, wire);
        entry
    }

    fn send(&mut self, want: &Want, wire: &mut Wire) {
        let owner = Owner::Claim(self.claim);
        let Some(acl) = &self.acl else {
            self.asked = Some(wire.send(owner, Request::Prepare(self.queue.dir.clone())));
            return;
        };
        let create = |path, data, kind| Op::Create { path, data, kind, acl: acl.clone() };
        let mut ops = vec![Op::Check { path: want.lock.definition().into(), version: self.version }];
        if self.make_dir {
            let kind = if want.key.is_some() { Kind::Container } else { Kind::Persistent };
            ops.push(create(self.queue.dir.clone(), Vec::new(), kind));
        }
        let path = self.queue.child(&self.queue.family.prefix(self.id, want.access));
        ops.push(create(path, self.label.encode(), Kind::EphemeralSequential));
        self.asked = Some(wire.send(owner, Request::Write(ops)));
        // The server answers the listing behind the write, so both share one round trip.
        if !self.make_dir {
            self.look.list(&self.queue, wire);
        }
    }

    pub fn answered(mut self: Box<Self>, id: RequestId, reply: Reply, want: &Want, wire: &mut Wire) -> Entered {
        if self.asked != Some(id) {
            return Entered::NotYet(self);
        }
        if !matches!(reply, Reply::Written(_)) {
            self.look.stop(wire);
        }
        match reply {
            Reply::Written(Some((path, stat))) => return self.placed(base(&path), stat, want, wire),
            Reply::Acl(acl) => self.acl = Some(acl),
            Reply::Failed(0, Fault::BadVersion | Fault::NoNode) if self.acl.is_some() => return Entered::Outdated,
            Reply::Failed(1, Fault::NodeExists) if self.make_dir => self.make_dir = false,
            Reply::Failed(1, Fault::NoNode) if self.queue.shared => self.acl = None,
            Reply::Failed(1, Fault::NoNode) if !self.make_dir => self.make_dir = true,
            Reply::Failed(_, fault) => return Entered::Failed(fault.on(&self.queue.dir)),
            other => unreachable!("a create was answered with {other:?}"),
        }
        self.send(want, wire);
        Entered::NotYet(self)
    }

    fn placed(mut self: Box<Self>, name: &str, stat: Stat, want: &Want, wire: &mut Wire) -> Entered {
        let (czxid, clock) = (stat.czxid, ServerClock { ms: stat.ctime_ms, after: self.began, before: wire.now });
        let node = self.queue.family.parse(name).expect("the server appends ten digits").ranked(czxid);
        if self.make_dir {
            self.look.conclude(Verdict::Clear, wire);
        }
        let Entry { claim, id, label, queue, gate, at_gate, incarnation, epoch, exclusive, acl, look, .. } = *self;
        let spot = Spot {
            queue,
            name: name.into(),
            node,
            exclusive,
            mark: Mark::new(want.key.as_deref(), czxid, want.access, id),
            marks_dir: want.lock.marks(),
            delay: Default::default(),
            acl: acl.unwrap_or_default(),
            clock,
        };
        let origin = super::place::Origin { claim, id, label, incarnation, at_gate, at: wire.now };
        Entered::Placed(Box::new(Place::new(origin, spot, epoch.token(czxid), gate, look)))
    }
}
