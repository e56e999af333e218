//! Deleting our nodes, however many tries it takes.

use std::collections::BTreeSet;
use std::time::Duration;

use super::protocol::{ClaimId, Fault, Op, Reply, Request, RequestId};
use super::wire::{Owner, REFUSALS, Wire};
use crate::{Problem, Time};

const RETRY: Duration = Duration::from_secs(1);

pub struct Exit {
    claim: ClaimId,
    nodes: Vec<String>,
    /// Part of the same transaction, unless they would make it fail.
    extras: Vec<Op>,
    afterwards: Option<Op>,
    asked: Option<RequestId>,
    not_before: Time,
    refusals: u32,
    pub failure: Option<Problem>,
}

impl Exit {
    pub fn new(claim: ClaimId, nodes: Vec<String>, extras: Vec<Op>, afterwards: Option<Op>) -> Exit {
        Exit { claim, nodes, extras, afterwards, asked: None, not_before: Time::ZERO, refusals: 0, failure: None }
    }

    pub fn is_done(&self) -> bool {
        self.nodes.is_empty()
    }

    /// Sends what is due, and returns when more will be.
    pub fn advance(&mut self, wire: &mut Wire) -> Option<Time> {
        if self.not_before > wire.now {
            return Some(self.not_before);
        }
        if wire.up && self.asked.is_none() {
            let ops = self.nodes.iter().cloned().map(Op::Delete).chain(self.extras.iter().cloned()).collect();
            self.asked = Some(wire.send(Owner::Claim(self.claim), Request::Write(ops)));
            self.afterwards.iter().for_each(|op| wire.post(op.clone()));
        }
        None
    }

    pub fn answered(&mut self, id: RequestId, reply: Reply, wire: &mut Wire) {
        if self.asked.take_if(|asked| *asked == id).is_none() {
            return;
        }
        match reply {
            // Those who keep the directory may be leaving too, and meet the same refusal.
            Reply::Failed(index, Fault::NotEmpty) if index >= self.nodes.len() => {
                self.afterwards = Some(self.extras.remove(index - self.nodes.len()));
            }
            Reply::Failed(index, _) if index >= self.nodes.len() => drop(self.extras.remove(index - self.nodes.len())),
            Reply::Failed(index, Fault::NoNode) => drop(self.nodes.remove(index)),
            Reply::Failed(index, fault) => {
                (self.failure, self.not_before) = (Some(fault.on(&self.nodes[index])), wire.now + RETRY);
                self.refusals += 1;
                if self.refusals >= REFUSALS {
                    wire.abandon();
                }
            }
            _ => self.nodes.clear(),
        }
    }

    pub fn disconnected(&mut self) {
        self.asked = None;
    }

    /// Takes its own out of the nodes that the resumed session has.
    pub fn resumed(&mut self, nodes: &mut BTreeSet<String>) {
        self.nodes.retain(|path| nodes.remove(path));
    }
}
