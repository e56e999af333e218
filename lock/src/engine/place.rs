//! A node that we have: watching it, marking it and downgrading it.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Want;
use super::book::Known;
use super::exit::Exit;
use super::look::{Look, Spot, Verdict};
use super::protocol::{ClaimId, Fault, Kind, Op, Reply, Request, RequestId};
use super::wire::{Owner, Wire};
use crate::node::{Label, NodeId, is_revoked};
use crate::{Access, Problem, Time, Token};

/// A hold shorter than this is over before it would have paid for a watch on its own node.
const UNWATCHED: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_secs(1);
/// Past this sequence number the last to leave deletes the directory, which restarts its counter.
const WORN: i64 = 1 << 30;

/// What was fixed when the node was made.
pub struct Origin {
    pub claim: ClaimId,
    pub id: NodeId,
    pub label: Label,
    /// The czxid of the definition that it was made under.
    pub incarnation: i64,
    pub at_gate: bool,
    pub at: Time,
}

#[derive(Clone, Copy)]
enum Change {
    Mark,
    Downgrade,
}

pub struct Place {
    pub origin: Origin,
    pub spot: Spot,
    pub token: Token,
    pub gate: Option<(String, Token)>,
    pub look: Look,
    pub gone: bool,
    pub revoked: bool,
    pub failure: Option<Problem>,
    /// It has been blocked, so others are likely to be about.
    pub waited: bool,
    /// Since when only the lack of a lease has kept it from being granted.
    pub unproven_since: Option<Time>,
    watch: Option<RequestId>,
    /// Something may have happened to the node that `watch` has not told yet.
    doubted: bool,
    change: Option<(RequestId, Change)>,
    not_before: Time,
    /// None if no mark was ever sent, else whether it is known to exist.
    marked: Option<bool>,
    /// The read node of a downgrade whose outcome is not known yet.
    successor: Option<String>,
}

impl Place {
    pub fn new(origin: Origin, spot: Spot, token: Token, gate: Option<(String, Token)>, look: Look) -> Place {
        Place {
            origin,
            spot,
            token,
            gate,
            look,
            gone: false,
            revoked: false,
            failure: None,
            waited: false,
            unproven_since: None,
            watch: None,
            doubted: false,
            change: None,
            not_before: Time::ZERO,
            marked: None,
            successor: None,
        }
    }

    /// Takes up a definition's changeable rules. A holder looks again only if there are now fewer permits.
    pub fn follow(&mut self, known: &Known, holding: bool, wire: &mut Wire) {
        if self.origin.at_gate {
            return;
        }
        let (permits, delay) = (known.definition.permits as usize, known.definition.lock_delay);
        let spot = &mut self.spot;
        if permits < spot.queue.permits || (!holding && (permits, delay) != (spot.queue.permits, spot.delay)) {
            self.look.stop(wire);
        }
        (spot.queue.permits, spot.delay) = (permits, delay);
    }

    pub fn answered(&mut self, id: RequestId, reply: Reply, wire: &mut Wire) {
        if self.watch == Some(id) {
            match reply {
                Reply::Data(data, _) => (self.revoked, self.doubted) = (self.revoked || is_revoked(&data), false),
                Reply::Failed(_, Fault::NoNode) => self.gone = true,
                _ => (self.watch, self.not_before) = (None, wire.now + RETRY),
            }
        } else if let Some((_, change)) = self.change.take_if(|(asked, _)| *asked == id) {
            match (change, reply) {
                (Change::Mark, Reply::Written(_) | Reply::Failed(1, Fault::NodeExists)) => self.marked = Some(true),
                (Change::Downgrade, Reply::Written(_)) => self.downgraded(wire),
                (_, Reply::Failed(0, Fault::NoNode)) => self.gone = true,
                (_, Reply::Failed(_, fault)) => {
                    (self.successor, self.not_before) = (None, wire.now + RETRY);
                    self.failure = Some(fault.on(&self.spot.marks_dir)).filter(|_| matches!(change, Change::Mark));
                }
                (_, other) => unreachable!("a write was answered with {other:?}"),
            }
        } else {
            self.look.answered(id, reply, &self.spot, wire);
        }
    }

    pub fn fired(&mut self, id: RequestId, deleted: bool, wire: &mut Wire) {
        if self.watch == Some(id) {
            (self.watch, self.doubted, self.gone) = (None, true, self.gone || deleted);
        } else {
            self.look.fired(id, deleted, &self.spot, wire);
        }
    }

    pub fn disconnected(&mut self, wire: &mut Wire) {
        (self.watch, self.doubted, self.change, self.unproven_since) = (None, true, None, None);
        // A permit count that a holder was checking is checked again. Nothing else can unseat it.
        if self.look.verdict() != Verdict::Clear {
            self.look.stop(wire);
        }
    }

    /// Squares the place with the nodes that its resumed session has, and takes its own out of `nodes`.
    pub fn resumed(&mut self, nodes: &mut BTreeSet<String>, wire: &mut Wire) {
        if self.successor.as_ref().is_some_and(|name| nodes.contains(&self.spot.queue.child(name))) {
            self.downgraded(wire);
        }
        self.successor = None;
        self.gone |= !nodes.remove(&self.spot.path());
        if let Some((gate, _)) = &self.gate {
            self.gone |= !nodes.remove(gate);
        }
    }

    fn downgraded(&mut self, wire: &mut Wire) {
        if let Some(name) = self.successor.take() {
            (self.spot.name, self.spot.node.access) = (name, Access::Read);
            self.unwatch(wire);
        }
    }

    fn unwatch(&mut self, wire: &mut Wire) {
        self.watch.take().into_iter().for_each(|id| wire.forget(id));
    }

    /// Has the node watched at once, however young it is.
    pub fn watch_now(&mut self) {
        self.doubted |= self.watch.is_none();
    }

    /// Sends what is due, and returns when more will be.
    pub fn advance(&mut self, want: &Want, holding: bool, wire: &mut Wire) -> Option<Time> {
        let verdict = self.look.verdict();
        let delay_end = if let Verdict::Delayed(until) = verdict { Some(until) } else { None };
        if self.look.is_idle() || delay_end.is_some_and(|until| until <= wire.now) {
            self.look.list(&self.spot.queue, wire);
        }
        if verdict == Verdict::Blocked || delay_end.is_some() {
            // From here on a grant may follow with no listing to show that the node is still there.
            self.watch_now();
            self.waited = true;
        }
        if self.change.is_none() && self.not_before <= wire.now {
            if (holding || verdict == Verdict::Clear) && self.lacks_mark() {
                self.mark(wire);
            } else if holding && want.access != self.spot.node.access && !self.spot.node.saturated() {
                self.downgrade(wire);
            }
        }
        let watch_at = if self.doubted { self.not_before } else { self.not_before.max(self.origin.at + UNWATCHED) };
        if self.watch.is_none() && self.successor.is_none() && watch_at <= wire.now {
            self.watch = Some(self.ask(Request::Data { path: self.spot.path(), watch: true }, wire));
        }
        [delay_end, Some(watch_at).filter(|_| self.watch.is_none()), Some(self.not_before)]
            .into_iter()
            .flatten()
            .filter(|at| *at > wire.now)
            .min()
    }

    /// Nothing in ZooKeeper stands between this node and a grant.
    pub fn is_first(&self) -> bool {
        self.look.verdict() == Verdict::Clear && !self.doubted && !self.lacks_mark()
    }

    /// A write is under way that decides what there is to delete.
    pub fn is_changing(&self) -> bool {
        self.change.is_some() || self.successor.is_some()
    }

    fn lacks_mark(&self) -> bool {
        !self.spot.delay.is_zero() && self.marked != Some(true)
    }

    fn ask(&self, request: Request, wire: &mut Wire) -> RequestId {
        wire.send(Owner::Claim(self.origin.claim), request)
    }

    fn mark_path(&self) -> String {
        format!("{}/{}", self.spot.marks_dir, self.spot.mark)
    }

    fn mark(&mut self, wire: &mut Wire) {
        let acl = self.spot.acl.clone();
        let create = Op::Create { path: self.mark_path(), data: Vec::new(), kind: Kind::Persistent, acl };
        let ops = vec![Op::Check { path: self.spot.path(), version: -1 }, create];
        (self.change, self.marked) = (Some((self.ask(Request::Write(ops), wire), Change::Mark)), Some(false));
    }

    /// Swaps the write node for a read node with the same sequence number, as Curator does.
    fn downgrade(&mut self, wire: &mut Wire) {
        let name =
            format!("{}{:010}", self.spot.queue.family.prefix(self.origin.id, Access::Read), self.spot.node.rank);
        let data = Label { token: Some(self.token), ..self.origin.label.clone() }.encode();
        let create =
            Op::Create { path: self.spot.queue.child(&name), data, kind: Kind::Ephemeral, acl: self.spot.acl.clone() };
        self.unwatch(wire);
        let ops = vec![Op::Delete(self.spot.path()), create];
        (self.change, self.successor) = (Some((self.ask(Request::Write(ops), wire), Change::Downgrade)), Some(name));
    }

    /// Drops every request and watch.
    pub fn abandon(&mut self, wire: &mut Wire) {
        self.look.stop(wire);
        self.unwatch(wire);
    }

    /// What leaving takes. After a grant that was lost rather than released the mark stays, to delay the next holder.
    pub fn exit(&mut self, keyed: bool, released: bool, lost: bool, wire: &mut Wire) -> Exit {
        // The delete itself ends the watch on our own node, which saves a request.
        self.look.stop(wire);
        let spot = &self.spot;
        let nodes = [Some(spot.path()), self.gate.take().map(|(path, _)| path)].into_iter().flatten().collect();
        let mut extras = Vec::new();
        if self.marked.is_some() && !lost {
            extras.push(Op::Delete(self.mark_path()));
        }
        // In a short line the successor seldom needs the note, and a bare delete is quicker.
        if released && self.look.from_far_back && spot.uses_notes() {
            extras.push(Op::SetData { path: spot.queue.dir.clone(), data: spot.name.clone().into_bytes() });
        }
        let mut afterwards = None;
        if keyed && !self.waited && self.origin.at + UNWATCHED > wire.now {
            extras.push(Op::Delete(spot.queue.dir.clone()));
        } else if keyed || (!spot.queue.shared && spot.node.rank >= WORN) {
            // On its own, so that its failure while others wait does not delay them.
            afterwards = Some(Op::Delete(spot.queue.dir.clone()));
        }
        Exit::new(self.origin.claim, nodes, extras, afterwards)
    }
}
