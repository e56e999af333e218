//! Finding out whether anything blocks a node, and waiting until nothing does.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use super::ghosts::ServerClock;
use super::protocol::{ClaimId, Fault, Kind, Op, Reply, Request, RequestId};
use super::wire::{Owner, Wire};
use crate::acl::Entry;
use crate::mark::{Mark, dated, orphans, undated};
use crate::node::{Family, Node, NodeId};
use crate::queue::{MAX_LENGTH, Queue, blocks};
use crate::{Access, Problem, Reason, Time};

/// A waiter watches its `permits` nearest blockers, since one of them must leave before it can hold.
/// Beyond this many it watches the directory instead.
const WIDEST: usize = 32;

/// A node of ours, and the rules that it waits under.
pub struct Spot {
    pub queue: Queue,
    pub name: String,
    pub node: Node,
    pub exclusive: bool,
    pub mark: Mark,
    pub marks_dir: String,
    pub delay: Duration,
    pub acl: Vec<Entry>,
    pub clock: ServerClock,
}

impl Spot {
    pub fn path(&self) -> String {
        self.queue.child(&self.name)
    }

    /// Until when this ghost blocks, if it still does. Dates it, if nobody has.
    fn blocked_by(&self, ghost: &str, wire: &mut Wire) -> Option<Time> {
        let (path, seen_ms) = (format!("{}/{ghost}", self.marks_dir), undated(ghost).1);
        let served = seen_ms.map_or(Duration::ZERO, |ms| self.clock.least_since(ms, wire.now));
        let end = wire.ghosts.seen(&path, wire.now + self.delay.saturating_sub(served));
        if end > wire.now && seen_ms.is_none() {
            let (renamed, acl) = (dated(&path, self.clock.latest(wire.now)), self.acl.clone());
            let create = Op::Create { path: renamed, data: Vec::new(), kind: Kind::Persistent, acl };
            wire.send(Owner::Nobody, Request::Write(vec![Op::Delete(path), create]));
        }
        (end > wire.now).then_some(end)
    }

    /// No node can appear ahead of this one, and none that leaves causes a delay. What was listed once stays true.
    fn only_moves_up(&self) -> bool {
        !self.queue.shared && self.queue.family == Family::Mutex && self.delay.is_zero() && !self.node.saturated()
    }

    /// Holders from far back write their name on the directory as they release. It tells the successor, which
    /// remembers only its predecessor, that the front of the line was there: so it need not list.
    pub fn uses_notes(&self) -> bool {
        self.exclusive && self.only_moves_up()
    }
}

#[derive(Default)]
struct Line {
    /// Nearest last.
    blockers: Vec<(Node, String)>,
    /// The blocker is at the very front, so its release will be the grant.
    next: bool,
    ids: HashSet<NodeId>,
}

#[derive(Default)]
enum Step {
    #[default]
    Idle,
    Listing,
    /// Reading the czxids of nodes whose names no longer give their order.
    Ranking {
        nodes: Vec<(Node, String)>,
        unranked: BTreeMap<RequestId, (Node, String)>,
        ids: HashSet<NodeId>,
    },
    ReadingMarks(Line),
    Watching {
        nearest: Option<String>,
        more: bool,
        next: bool,
        ghosts_until: Option<Time>,
    },
    ReadingNote(String),
    Done(Verdict),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Unknown,
    Blocked,
    Delayed(Time),
    Clear,
    /// The node itself is not there.
    Gone,
    Refused(Problem),
}

pub struct Look {
    claim: ClaimId,
    step: Step,
    asked: Vec<RequestId>,
    /// It has had more blockers than it watched.
    pub from_far_back: bool,
}

impl Look {
    pub fn new(claim: ClaimId) -> Look {
        Look { claim, step: Step::Idle, asked: Vec::new(), from_far_back: false }
    }

    pub fn verdict(&self) -> Verdict {
        match &self.step {
            Step::Watching { ghosts_until: Some(until), .. } => Verdict::Delayed(*until),
            Step::Watching { .. } => Verdict::Blocked,
            Step::Done(verdict) => verdict.clone(),
            _ => Verdict::Unknown,
        }
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.step, Step::Idle)
    }

    /// Whether the grant may be one event away.
    pub fn is_near(&self) -> bool {
        matches!(self.step, Step::Watching { next: true, .. } | Step::ReadingNote(_) | Step::Done(Verdict::Clear))
    }

    pub fn stop(&mut self, wire: &mut Wire) {
        self.go(Step::Idle, wire);
    }

    pub fn conclude(&mut self, verdict: Verdict, wire: &mut Wire) {
        self.go(Step::Done(verdict), wire);
    }

    pub fn list(&mut self, queue: &Queue, wire: &mut Wire) {
        self.go(Step::Listing, wire);
        self.ask(Request::Children { path: queue.dir.clone(), watch: queue.permits > WIDEST }, wire);
    }

    fn go(&mut self, step: Step, wire: &mut Wire) {
        self.asked.drain(..).for_each(|id| wire.forget(id));
        self.step = step;
    }

    fn ask(&mut self, request: Request, wire: &mut Wire) -> RequestId {
        let id = wire.send(Owner::Claim(self.claim), request);
        self.asked.push(id);
        id
    }

    pub fn answered(&mut self, id: RequestId, reply: Reply, spot: &Spot, wire: &mut Wire) {
        if !self.asked.contains(&id) {
            return;
        }
        match (std::mem::take(&mut self.step), reply) {
            (Step::Listing, Reply::Names(names)) => self.listed(names, spot, wire),
            (Step::Listing, Reply::Failed(_, Fault::NoNode)) => self.conclude(Verdict::Gone, wire),
            (Step::Ranking { mut nodes, mut unranked, ids }, Reply::Stat(stat)) => {
                let (Some((node, name)), Some(stat)) = (unranked.remove(&id), stat) else {
                    return self.list(&spot.queue, wire);
                };
                nodes.push((node.ranked(stat.czxid), name));
                if unranked.is_empty() {
                    self.ranked(nodes, ids, spot, wire);
                } else {
                    self.step = Step::Ranking { nodes, unranked, ids };
                }
            }
            (Step::ReadingMarks(line), Reply::Names(marks)) => self.haunted(line, &marks, spot, wire),
            (Step::ReadingNote(nearest), Reply::Data(note, _)) if note == nearest.as_bytes() => {
                self.conclude(Verdict::Clear, wire);
            }
            (step @ Step::Watching { .. }, Reply::Stat(stat)) => {
                self.step = step;
                if stat.is_none() {
                    self.fired(id, true, spot, wire);
                }
            }
            (Step::ReadingMarks(_), Reply::Failed(_, fault)) => {
                self.conclude(Verdict::Refused(fault.on(&spot.marks_dir)), wire)
            }
            (Step::ReadingNote(_), _) => self.list(&spot.queue, wire),
            (_, Reply::Failed(_, fault)) => self.conclude(Verdict::Refused(fault.on(&spot.queue.dir)), wire),
            _ => self.list(&spot.queue, wire),
        }
    }

    pub fn fired(&mut self, id: RequestId, deleted: bool, spot: &Spot, wire: &mut Wire) {
        if !self.asked.contains(&id) {
            return;
        }
        let narrow = deleted && spot.queue.permits <= WIDEST;
        match std::mem::take(&mut self.step) {
            Step::Watching { more: false, .. } if narrow && spot.only_moves_up() => self.conclude(Verdict::Clear, wire),
            Step::Watching { nearest: Some(nearest), .. } if narrow && spot.uses_notes() => {
                self.go(Step::ReadingNote(nearest), wire);
                self.ask(Request::Data { path: spot.queue.dir.clone(), watch: false }, wire);
            }
            _ => self.list(&spot.queue, wire),
        }
    }

    fn listed(&mut self, names: Vec<String>, spot: &Spot, wire: &mut Wire) {
        if !names.contains(&spot.name) {
            return self.conclude(Verdict::Gone, wire);
        }
        let ids = if spot.delay.is_zero() {
            HashSet::new()
        } else {
            names.iter().filter_map(|name| NodeId::of(name)).collect()
        };
        let others = names.into_iter().filter(|name| *name != spot.name);
        let parsed = others.filter_map(|name| Some((spot.queue.family.parse(&name)?, name)));
        let (saturated, nodes): (Vec<_>, Vec<_>) = parsed.partition(|(node, _)| node.saturated());
        if spot.node.saturated() && spot.queue.shared {
            let problem = Reason::SequenceExhausted.because(format!(
                "the sequence counter of {} has run out, so other libraries can no longer order its nodes: stop its \
                 contenders and delete it",
                spot.queue.dir
            ));
            self.conclude(Verdict::Refused(problem), wire);
        } else if spot.node.saturated() && !saturated.is_empty() {
            let stat = |name: &str| Request::Stat { path: spot.queue.child(name), watch: false };
            let unranked = saturated.into_iter().map(|entry| (self.ask(stat(&entry.1), wire), entry)).collect();
            self.step = Step::Ranking { nodes, unranked, ids };
        } else {
            self.ranked(nodes, ids, spot, wire);
        }
    }

    fn ranked(&mut self, mut nodes: Vec<(Node, String)>, ids: HashSet<NodeId>, spot: &Spot, wire: &mut Wire) {
        nodes.retain(|(node, _)| node.rank < spot.node.rank);
        if nodes.len() >= MAX_LENGTH {
            let problem =
                Reason::QueueFull.because(format!("{MAX_LENGTH} contenders are ahead: try again when fewer wait"));
            return self.conclude(Verdict::Refused(problem), wire);
        }
        let writer_leads = nodes.iter().min().is_some_and(|(first, _)| first.access == Access::Write);
        nodes.retain(|(node, _)| blocks(*node, spot.node));
        nodes.sort_unstable_by_key(|(node, _)| *node);
        let next = nodes.len() <= spot.queue.permits && (spot.node.access == Access::Write || writer_leads);
        let line = Line { blockers: nodes, next, ids };
        if line.blockers.len() >= spot.queue.permits {
            self.watch(line, None, spot, wire);
        } else if spot.delay.is_zero() {
            self.conclude(Verdict::Clear, wire);
        } else {
            self.step = Step::ReadingMarks(line);
            self.ask(Request::Children { path: spot.marks_dir.clone(), watch: false }, wire);
        }
    }

    fn haunted(&mut self, line: Line, marks: &[String], spot: &Spot, wire: &mut Wire) {
        let orphans = orphans(marks, &line.ids);
        let blocking: Vec<Time> = spot.mark.ghosts(&orphans).filter_map(|ghost| spot.blocked_by(ghost, wire)).collect();
        wire.delete_due_ghosts();
        if line.blockers.len() + blocking.len() < spot.queue.permits {
            self.conclude(Verdict::Clear, wire);
        } else {
            self.watch(line, blocking.into_iter().min(), spot, wire);
        }
    }

    fn watch(&mut self, mut line: Line, ghosts_until: Option<Time>, spot: &Spot, wire: &mut Wire) {
        let permits = spot.queue.permits;
        if permits <= WIDEST {
            for (_, name) in line.blockers.iter().rev().take(permits) {
                self.ask(Request::Stat { path: spot.queue.child(name), watch: true }, wire);
            }
        }
        let more = line.blockers.len() > permits;
        self.from_far_back |= more;
        self.step =
            Step::Watching { nearest: line.blockers.pop().map(|(_, name)| name), more, next: line.next, ghosts_until };
    }
}
