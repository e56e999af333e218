//! One contender's life: outside, entering, in line, holding, draining and leaving.

mod objections;
mod showing;

use std::collections::BTreeSet;
use std::time::Duration;

use objections::Terms;

use super::book::{Book, Known};
use super::entry::{Entered, Entry};
use super::exit::Exit;
use super::place::Place;
use super::promises::{Promisee, Promises};
use super::protocol::{Action, ClaimId, Reply, Report, RequestId};
use super::session::Session;
use super::view::Want;
use super::wire::Wire;
use crate::lease::Term;
use crate::node::{Label, NodeId};
use crate::{Problem, Reason, Time, Token};

const RETRY: Duration = Duration::from_secs(1);
/// A semaphore's gate is held briefly by everyone who passes, so being behind it means little at first.
const GATE_PATIENCE: Duration = Duration::from_secs(1);

pub enum Input {
    Reply(RequestId, Reply),
    Fired { id: RequestId, deleted: bool },
    Disconnected,
    Expired,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Waiting,
    Holding(Term),
    /// On its way out, once the promises are over.
    Draining,
    /// On its way out with no grant, or with one that it lost.
    Quitting {
        lost: bool,
    },
}

enum Phase {
    Outside,
    Entering(Box<Entry>),
    Placed(Box<Place>, Standing),
    /// With the token, if this is a release.
    Leaving(Exit, Option<Token>),
}

/// What the engine must do for a claim that has advanced.
pub enum Next {
    Wait(Option<Time>),
    /// Its lock asks for a session with this timeout.
    Move(Duration),
    Remove,
}

pub struct Claim {
    id: ClaimId,
    pub want: Want,
    label: Label,
    pub inbox: Vec<Input>,
    pub promises: Promises,
    /// Why it stays out of the queue, if it does.
    pub paused: Option<Problem>,
    pub closed: bool,
    phase: Phase,
    /// Why it last left the queue, or failed to enter it.
    last: Option<Problem>,
    not_before: Time,
    waiting_since: Option<Time>,
}

impl Claim {
    pub fn new(id: ClaimId, mut want: Want, who: &Label, paused: Option<Problem>) -> Claim {
        Claim {
            id,
            label: Label { data: want.data.take(), ..who.clone() },
            want,
            inbox: Vec::new(),
            promises: Promises::default(),
            paused,
            closed: false,
            phase: Phase::Outside,
            last: None,
            not_before: Time::ZERO,
            waiting_since: None,
        }
    }

    pub fn wants_lease(&self) -> bool {
        match &self.phase {
            Phase::Placed(place, Standing::Waiting) => place.look.is_near() && !place.origin.at_gate,
            phase => matches!(phase, Phase::Placed(_, Standing::Holding(_))),
        }
    }

    /// The only place where a promise is made. Returns its end, or None if the claim does not hold.
    pub fn promise(&mut self, to: Promisee, longest: Duration, wire: &Wire) -> Option<Time> {
        let Phase::Placed(_, Standing::Holding(term)) = self.phase else { return None };
        (wire.lease.term(wire.now) == Some(term)).then_some(())?;
        let until = wire.lease.until().min(wire.now + longest);
        if until > wire.now {
            self.promises.make(to, until, wire.now);
        }
        Some(until)
    }

    pub fn watch_now(&mut self) {
        if let Phase::Placed(place, _) = &mut self.phase {
            place.watch_now();
        }
    }

    /// Starts leaving the queue. A holder's node stays until its promises are over.
    pub fn give_up(&mut self, why: Problem, wire: &mut Wire) {
        self.end(why, false, wire);
    }

    fn end(&mut self, why: Problem, lost: bool, wire: &mut Wire) {
        let Phase::Placed(place, standing) = &mut self.phase else { return };
        *standing = match *standing {
            Standing::Waiting => Standing::Quitting { lost: false },
            Standing::Holding(_) => {
                let report = Report::Ended { lock: self.want.lock.clone(), token: place.token, reason: why.reason };
                wire.actions.push(Action::Report(report));
                if !self.want.rejoin {
                    self.paused = Some(why.clone());
                }
                if lost { Standing::Quitting { lost } } else { Standing::Draining }
            }
            Standing::Draining | Standing::Quitting { .. } => return,
        };
        place.look.stop(wire);
        self.last = Some(why);
    }

    pub fn resumed(&mut self, nodes: &mut BTreeSet<String>, wire: &mut Wire) {
        match &mut self.phase {
            Phase::Placed(place, _) => place.resumed(nodes, wire),
            Phase::Leaving(exit, _) => exit.resumed(nodes),
            Phase::Outside | Phase::Entering(_) => {}
        }
    }

    fn hear(&mut self, input: Input, book: &mut Book, wire: &mut Wire) {
        match (input, &mut self.phase) {
            (Input::Expired, _) => {
                self.end(
                    Reason::SessionExpired.because("ZooKeeper expired the session, and removed its nodes"),
                    true,
                    wire,
                );
                (self.phase, self.promises) = (Phase::Outside, Promises::default());
            }
            (Input::Disconnected, Phase::Entering(_)) => self.phase = Phase::Outside,
            (Input::Disconnected, Phase::Placed(place, _)) => place.disconnected(wire),
            (Input::Disconnected, Phase::Leaving(exit, _)) => exit.disconnected(),
            (Input::Fired { id, deleted }, Phase::Placed(place, _)) => place.fired(id, deleted, wire),
            (Input::Reply(id, reply), Phase::Placed(place, _)) => place.answered(id, reply, wire),
            (Input::Reply(id, reply), Phase::Leaving(exit, _)) => exit.answered(id, reply, wire),
            (Input::Reply(id, reply), Phase::Entering(_)) => {
                let Phase::Entering(entry) = std::mem::replace(&mut self.phase, Phase::Outside) else { return };
                let gate = entry.gate.iter().map(|(path, _)| path.clone()).collect();
                let undo = Phase::Leaving(Exit::new(self.id, gate, Vec::new(), None), None);
                self.phase = match entry.answered(id, reply, &self.want, wire) {
                    Entered::NotYet(entry) => Phase::Entering(entry),
                    Entered::Placed(place) => Phase::Placed(place, Standing::Waiting),
                    Entered::Outdated => {
                        book.read(&self.want.lock, wire);
                        undo
                    }
                    Entered::Failed(problem) => {
                        (self.last, self.not_before) = (Some(problem), wire.now + RETRY);
                        undo
                    }
                };
            }
            _ => {}
        }
    }

    pub fn advance(&mut self, session: &mut Session, serial: &mut u64) -> Next {
        let terms = Terms::of(session);
        let Session { books, wire, .. } = session;
        let book = books.get_mut(&self.want.lock).expect("a claim keeps its book");
        for input in std::mem::take(&mut self.inbox) {
            self.hear(input, book, wire);
        }
        let known = book.known.as_ref().and_then(|known| known.as_ref().ok()).filter(|_| book.fresh && wire.up);
        loop {
            match &mut self.phase {
                Phase::Outside if self.closed => return Next::Remove,
                Phase::Outside => {
                    let wanted = known.map(|known| known.definition.session_timeout);
                    if let Some(timeout) = wanted.filter(|timeout| *timeout != terms.timeout) {
                        return Next::Move(timeout);
                    }
                    let Some(known) = known.filter(|_| self.objection(book, &terms).is_none()) else {
                        self.waiting_since = None;
                        return Next::Wait(None);
                    };
                    if self.not_before > wire.now {
                        return Next::Wait(Some(self.not_before));
                    }
                    *serial = serial.wrapping_add(1);
                    let id = NodeId { lock: self.want.lock.fingerprint(), serial: *serial & (u64::MAX >> 4) };
                    self.waiting_since.get_or_insert(wire.now);
                    self.phase =
                        Phase::Entering(Entry::begin(self.id, id, self.label.clone(), None, &self.want, known, wire));
                }
                Phase::Entering(_) => return Next::Wait(None),
                Phase::Placed(..) => {
                    if let Some((why, lost)) = self.reason_to_leave(book, &terms, wire) {
                        self.end(why, lost, wire);
                    }
                    if let Some(wake) = self.stand(known, &terms, wire) {
                        return Next::Wait(wake);
                    }
                }
                Phase::Leaving(exit, _) if exit.is_done() => self.phase = Phase::Outside,
                Phase::Leaving(exit, _) => return Next::Wait(exit.advance(wire)),
            }
        }
    }

    /// One step for a claim with a node. Returns when to wake it, or None if its phase has changed.
    fn stand(&mut self, known: Option<&Known>, terms: &Terms, wire: &mut Wire) -> Option<Option<Time>> {
        let Phase::Placed(place, standing) = &mut self.phase else { return None };
        let holding = matches!(standing, Standing::Holding(_));
        if !holding && *standing != Standing::Waiting {
            let (released, end) = (*standing == Standing::Draining, self.promises.end());
            if released && end > wire.now && !place.gone {
                return Some(Some(end));
            } else if place.is_changing() && !place.gone {
                return Some(None);
            } else if place.gone {
                place.abandon(wire);
            }
            let exit =
                place.exit(self.want.key.is_some(), released, *standing == Standing::Quitting { lost: true }, wire);
            (self.phase, self.promises) = (Phase::Leaving(exit, released.then_some(place.token)), Promises::default());
            return None;
        }
        let Some(known) = known else { return Some(None) };
        place.follow(known, holding, wire);
        let wake = place.advance(&self.want, holding, wire);
        if holding || !place.is_first() {
            place.unproven_since = None;
            let patience = Some(place.origin.at + GATE_PATIENCE).filter(|at| place.origin.at_gate && *at > wire.now);
            return Some(wake.into_iter().chain(patience).min());
        }
        if place.origin.at_gate {
            place.abandon(wire);
            let (id, gate) = (place.origin.id, Some((place.spot.path(), place.token)));
            self.phase = Phase::Entering(Entry::begin(self.id, id, self.label.clone(), gate, &self.want, known, wire));
            return None;
        }
        // A grant that would lapse before the next round could renew it helps nobody.
        let Some(term) = wire.lease.term(wire.now + terms.shortest / 4) else {
            let give_way_at = *place.unproven_since.get_or_insert(wire.now) + terms.shortest;
            return Some(Some(wake.map_or(give_way_at, |wake| wake.min(give_way_at))));
        };
        if let Some((gate, _)) = place.gate.take() {
            wire.discard(gate);
        }
        *standing = Standing::Holding(term);
        let waited = wire.now - self.waiting_since.take().unwrap_or(wire.now);
        wire.actions.push(Action::Report(Report::Granted { lock: self.want.lock.clone(), token: place.token, waited }));
        None
    }
}
