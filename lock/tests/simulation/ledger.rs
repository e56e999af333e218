//! The checker. It sees every commit, grant and promise on true time, and shares no rule with the engine.

use std::collections::BTreeMap;
use std::rc::Rc;

use zklock_lock::engine::{Kind, Promisee};
use zklock_lock::node::{NodeData, NodeId};
use zklock_lock::path::{ROOT, base, parent};
use zklock_lock::{Definition, Epoch, Token};

use crate::dice::{MS, Micros};
use crate::tree::{Change, Znode};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Breach {
    /// More conflicting promises ran at once than the lock has permits.
    Overlap,
    /// A promise outlived its node.
    Unbacked,
    /// A promise ran past the moment at which its session could expire or it could be taken over, were it to fall silent.
    Unproven,
    TokenFell,
    /// A node that was not the first of its queue signalled a release.
    FalseSignal,
    DelayCut,
    /// A waiter deleted a node that did not hold, or had not allowed that.
    WrongTakeover,
    /// A grant was lost though nothing went wrong.
    NeedlessLoss,
    /// Sound data was taken for old, or for data that may have been lost, with no cause.
    FalseAlarm,
    Stuck,
    Litter,
    Spin,
    Panic,
}

/// Why a transaction happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Request,
    Expiry,
    Takeover,
    /// No lease covers this, so the node's own grant is not judged.
    Hand,
}

/// A contender's node, or the one that a downgrade put in its place.
struct Contender {
    /// The directory of its key.
    key: Option<String>,
    reads: bool,
    /// How many definitions had been written before it was made.
    since: usize,
    /// Which lock it was granted.
    granted: Option<usize>,
    polled_until: Micros,
    streamed_until: Micros,
    removed: Option<(Micros, Cause)>,
    /// Its node had gone, and came back with old data. It backs no promise: those must be waited out all the same.
    is_revived: bool,
}

impl Contender {
    fn promised(&self, now: Micros) -> bool {
        self.polled_until.max(self.streamed_until) > now
    }

    fn excused(&self) -> bool {
        matches!(self.removed, Some((_, Cause::Hand)))
    }
}

#[derive(Clone, Copy)]
struct Rules {
    lock: usize,
    /// Counts the locks that were ever made.
    incarnation: usize,
    permits: usize,
    delay: Micros,
}

/// The root and the contenders' nodes, as a backup has them.
pub struct Standing(Option<Epoch>, BTreeMap<Rc<str>, Token>);

#[derive(Default)]
pub struct Ledger {
    pub breaches: Vec<(Breach, String)>,
    /// How many grants came after a vanished holder of a lock with a delay.
    pub delayed_grants: u64,
    epoch: Option<Epoch>,
    /// Nodes that had left may be back, ahead of one that was first.
    has_old_data: bool,
    history: Vec<Rules>,
    contenders: BTreeMap<Token, Contender>,
    nodes: BTreeMap<Rc<str>, Token>,
    /// For each holder that has a renewal node, the earliest that a waiter may take over.
    takeovers: BTreeMap<NodeId, Micros>,
}

/// Whose renewal node this is, if it is one.
pub fn renewer(path: &str) -> Option<NodeId> {
    NodeId::of(base(path).strip_prefix("renewal-")?)
}

pub fn period_of(renewal: &Znode) -> Micros {
    let data: serde_json::Value = serde_json::from_slice(&renewal.data).expect("a renewal is JSON");
    data["takeoverMs"].as_u64().expect("it has a period") * MS
}

impl Ledger {
    pub fn breach(&mut self, breach: Breach, now: Micros, what: String) {
        self.breaches.push((breach, format!("at {now} µs, {what}")));
    }

    pub fn standing(&self) -> impl Iterator<Item = Token> {
        self.nodes.values().copied()
    }

    pub fn node_of(&self, token: Token) -> Option<&str> {
        self.nodes.iter().find(|(_, other)| **other == token).map(|(path, _)| &**path)
    }

    pub fn defined(&mut self, lock: usize, definition: &Definition, is_new: bool) {
        let last = self.history.iter().rfind(|rules| rules.lock == lock).filter(|_| !is_new);
        let incarnation = last.map_or(self.history.len(), |rules| rules.incarnation);
        let (permits, delay) = (definition.permits as usize, definition.lock_delay.as_micros() as Micros);
        self.history.push(Rules { lock, incarnation, permits, delay });
    }

    pub fn wiped(&mut self) {
        self.nodes.clear();
        self.takeovers.clear();
    }

    pub fn back_up(&self) -> Standing {
        Standing(self.epoch, self.nodes.clone())
    }

    pub fn restored(&mut self, Standing(epoch, nodes): Standing) {
        for (path, token) in &nodes {
            self.contender(*token).is_revived |= !self.nodes.contains_key(path);
        }
        (self.epoch, self.nodes, self.has_old_data) = (epoch, nodes, true);
        self.takeovers.clear();
    }

    /// As with a loss of data, it is the settling that covers these nodes' promises. Those on shared paths stay.
    pub fn root_removed(&mut self) {
        self.nodes.retain(|path, _| !path.starts_with(ROOT));
        self.has_old_data = false;
    }

    pub fn committed(&mut self, changes: &[Change], cause: Cause, now: Micros) {
        if cause == Cause::Takeover {
            self.check_takeover(changes, now);
        }
        for change in changes {
            if let Some(holder) = renewer(&change.path) {
                self.renewed(holder, change, now);
            }
        }
        let is_new = |change: &&Change| change.old.is_none() && renewer(&change.path).is_none();
        for Change { path, new, .. } in changes.iter().filter(is_new) {
            let node = new.as_ref().expect("it was made");
            if &**path == ROOT {
                self.epoch = Some(Epoch { ctime_ms: node.stat.ctime_ms, czxid: node.stat.czxid });
            } else if let Some(holder) = path.strip_suffix("-released") {
                self.check_signal(holder, now);
            } else if node.kind == Kind::Ephemeral {
                let token =
                    NodeData::decode(&node.data).and_then(|label| label.token).expect("a downgrade keeps its token");
                self.nodes.retain(|_, other| *other != token);
                self.nodes.insert(path.clone(), token);
            } else if node.kind == Kind::EphemeralSequential {
                let token = self.epoch.expect("a definition was checked").token(node.stat.czxid);
                let contender = Contender {
                    key: path.contains("/keys/").then(|| parent(path).into()),
                    reads: path.contains("__READ__") || path.contains("__rlock__"),
                    since: self.history.len(),
                    granted: None,
                    polled_until: 0,
                    streamed_until: 0,
                    removed: None,
                    is_revived: false,
                };
                self.nodes.insert(path.clone(), token);
                self.contenders.insert(token, contender);
            }
        }
        for change in changes.iter().filter(|change| change.new.is_none()) {
            if let Some(token) = self.nodes.remove(&change.path) {
                self.contender(token).removed = Some((now, cause));
                self.check_backing(token, now);
            }
        }
    }

    pub fn granted(&mut self, lock: usize, token: Token, now: Micros) {
        // A token that no node has was worked out from a root that has since been lost.
        let Some(contender) = self.contenders.get_mut(&token) else {
            return self.breach(Breach::Unbacked, now, format!("{token} is granted, and no node had that token"));
        };
        contender.granted = Some(lock);
        self.check_overlap(token, now);
        self.check_order(token, now);
        self.check_delay(token, now);
    }

    pub fn promised(&mut self, token: Token, to: Promisee, until: Micros, now: Micros) {
        let Some(contender) = self.contenders.get_mut(&token) else { return };
        let end = if to == Promisee::Poll { &mut contender.polled_until } else { &mut contender.streamed_until };
        *end = until.max(*end);
        self.check_backing(token, now);
        self.check_renewal(token, now);
        self.check_overlap(token, now);
    }

    pub fn handed_back(&mut self, token: Token) {
        self.contenders.entry(token).and_modify(|contender| contender.streamed_until = 0);
    }

    /// The application has stopped writing by the time that it asks.
    pub fn downgraded(&mut self, token: Token) {
        self.contenders.entry(token).and_modify(|contender| contender.reads = true);
    }

    fn contender(&mut self, token: Token) -> &mut Contender {
        self.contenders.get_mut(&token).expect("it has a node")
    }

    /// The laxest rules since a granted contender's node was made: it cannot be blamed for news still on its way.
    fn rules(&self, contender: &Contender) -> Rules {
        let (before, after) = self.history.split_at(contender.since);
        let first = *before.iter().rfind(|rules| Some(rules.lock) == contender.granted).expect("it was defined");
        after.iter().filter(|rules| rules.incarnation == first.incarnation).fold(first, |laxest, rules| Rules {
            permits: laxest.permits.max(rules.permits),
            delay: laxest.delay.min(rules.delay),
            ..laxest
        })
    }

    /// The other grants, past and present, that compete with this one, and whether each is of the same incarnation.
    fn rivals(&self, token: Token) -> impl Iterator<Item = (Token, &Contender, Rules, bool)> {
        let this = &self.contenders[&token];
        let incarnation = self.rules(this).incarnation;
        self.contenders.iter().filter_map(move |(other, that)| {
            let competes = *other != token && (that.granted, &that.key) == (this.granted, &this.key);
            let harmless = (this.reads && that.reads) || this.excused() || that.excused();
            (competes && !harmless).then(|| {
                let rules = self.rules(that);
                (*other, that, rules, rules.incarnation == incarnation)
            })
        })
    }

    /// A release signal tells the successor that no node is left ahead of the one that it names.
    fn check_signal(&mut self, holder: &str, now: Micros) {
        let in_queue = self.nodes.iter().filter(|(path, _)| parent(path) == parent(holder));
        let first = in_queue.min_by_key(|(_, token)| **token).map(|(path, _)| path.clone());
        if first.as_deref() != Some(holder) && !self.has_old_data {
            self.breach(Breach::FalseSignal, now, format!("{holder} signals its release, and {first:?} is first"));
        }
    }

    fn renewed(&mut self, holder: NodeId, change: &Change, now: Micros) {
        let Some(node) = &change.new else {
            self.takeovers.remove(&holder);
            return;
        };
        self.takeovers.insert(holder, now + period_of(node));
        let own = self.nodes.iter().filter(|(path, _)| NodeId::of(base(path)) == Some(holder));
        for token in own.map(|(_, token)| *token).collect::<Vec<_>>() {
            self.check_renewal(token, now);
        }
    }

    /// Catches a promise that is too long at once, without waiting for the silence that would make it matter.
    fn check_renewal(&mut self, token: Token, now: Micros) {
        let takeover = self.node_of(token).and_then(|path| self.takeovers.get(&NodeId::of(base(path))?));
        if let Some(&at) = takeover.filter(|at| self.contenders[&token].promised(**at)) {
            self.breach(Breach::Unproven, now, format!("{token} is promised past {at}, when it may be taken over"));
        }
    }

    fn check_takeover(&mut self, changes: &[Change], now: Micros) {
        for Change { path, .. } in changes.iter().filter(|change| change.new.is_none()) {
            let Some(token) = self.nodes.get(path) else { continue };
            // The holder of a permit of Curator's semaphore may have yet to delete its mutex.
            let held = self.contenders[token].granted.is_some() || parent(path).ends_with("/locks");
            let id = NodeId::of(base(path));
            if !held || id.is_none() || !changes.iter().any(|change| renewer(&change.path) == id) {
                self.breach(Breach::WrongTakeover, now, format!("{path} is taken over"));
            }
        }
    }

    fn check_backing(&mut self, token: Token, now: Micros) {
        let contender = &self.contenders[&token];
        let needs_node = contender.promised(now) && !contender.excused() && !contender.is_revived;
        if let Some((at, cause)) = contender.removed.filter(|_| needs_node) {
            self.breach(Breach::Unbacked, now, format!("{token} is promised, and its node went at {at} by {cause:?}"));
        }
    }

    fn check_overlap(&mut self, token: Token, now: Micros) {
        let running: Vec<_> = self.rivals(token).filter(|(_, rival, ..)| rival.promised(now)).collect();
        let own = self.rules(&self.contenders[&token]).permits;
        let permits = running.iter().map(|(_, _, rules, _)| rules.permits).fold(own, usize::max);
        if running.len() >= permits || running.iter().any(|(.., same)| !same) {
            let others: Vec<i64> = running.iter().map(|(other, ..)| other.0).collect();
            self.breach(Breach::Overlap, now, format!("{token} holds while {others:?} are promised"));
        }
    }

    fn check_order(&mut self, token: Token, now: Micros) {
        let own = self.rules(&self.contenders[&token]).permits;
        let higher =
            self.rivals(token).find(|(other, _, rules, same)| *other > token && (!same || own.max(rules.permits) == 1));
        if let Some((other, ..)) = higher {
            self.breach(Breach::TokenFell, now, format!("{token} is granted after {other}"));
        }
    }

    /// A holder that vanished keeps its place for the delay, less the 1% by which a waiter's clock may be fast.
    fn check_delay(&mut self, token: Token, now: Micros) {
        let (mut ahead, mut delayed) = (0, false);
        for (_, rival, rules, _) in self.rivals(token).filter(|(other, .., same)| *same && *other < token) {
            match rival.removed {
                Some((at, Cause::Expiry | Cause::Takeover)) if rules.delay > 0 => {
                    delayed = true;
                    ahead += usize::from(now < at + rules.delay * 99 / 100);
                }
                _ => ahead += usize::from(rival.promised(now)),
            }
        }
        self.delayed_grants += u64::from(delayed);
        if delayed && ahead >= self.rules(&self.contenders[&token]).permits {
            self.breach(Breach::DelayCut, now, format!("{token} is granted within the delay of a vanished holder"));
        }
    }
}
