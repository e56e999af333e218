//! What ZooKeeper has committed, and the tokens that follow from it.

use crate::setup::{Premise, Setup, Units, count_down};

/// As in `lock/src/token.rs`, with halves of four bits.
pub type Token = u8;

/// Where tokens keep their values, a search covers this many elections and this many nodes for each leader.
const ELECTIONS: u8 = 2;
const NODES: u8 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tree {
    /// Each contender's node. The queue is in the order of their tokens.
    pub nodes: [Option<Token>; 3],
    /// Whether each contender has a renewal node.
    pub renewals: [bool; 3],
    /// The root's creation time, in units for seconds.
    born: Units,
    /// The root's age. It stops once it is above any count of elections, which can only lower the next root's tokens.
    age: Units,
    /// The two halves of the zxid, counted from the root's.
    elections: u8,
    transactions: u8,
    /// Nobody joins until this is over.
    pub settling: Units,
}

impl Tree {
    pub fn create(&mut self, who: usize) -> Token {
        self.transactions += 1;
        let token = ((self.born + self.elections) << 4) + self.transactions;
        self.nodes[who] = Some(token);
        token
    }

    /// A release, a takeover and an expiry each delete both nodes in one transaction.
    pub fn delete(&mut self, who: usize) {
        self.nodes[who] = None;
        self.renewals[who] = false;
    }

    /// The owner of the node directly ahead of `token`, which is `who`'s.
    pub fn ahead_of(&self, setup: &Setup, who: usize, token: Token) -> Option<usize> {
        let ensemble = |contender| contender == 2 && !setup.has(Premise::OneEnsemble);
        (0..3)
            .filter(|&other| ensemble(other) == ensemble(who) && self.nodes[other].is_some_and(|node| node < token))
            .max_by_key(|&other| self.nodes[other])
    }

    pub fn elect(&mut self) {
        self.elections += 1;
        self.transactions = 0;
    }

    pub fn may_be_lost(&self, setup: &Setup) -> bool {
        let least_age = if setup.has(Premise::FewerElectionsThanSeconds) { self.elections + 1 } else { 1 };
        self.age >= least_age || !setup.counts_tokens
    }

    /// The tree after a loss of all data.
    pub fn successor(&self, setup: &Setup) -> Tree {
        let born = if setup.has(Premise::TokenCountsFromTheRootsBirth) { self.born + self.age } else { 0 };
        Tree { born, settling: setup.settling(), ..Tree::default() }
    }

    pub fn pass_time(&mut self, can_be_lost: bool) {
        count_down(&mut self.settling);
        if can_be_lost {
            self.age = (self.age + 1).min(ELECTIONS + 1);
        }
    }

    pub fn is_within_bounds(&self) -> bool {
        self.elections <= ELECTIONS && self.transactions <= NODES
    }

    /// Goes on from `token`, after all tokens have been replaced by their ranks.
    pub fn continue_from(&mut self, token: Token) {
        (self.elections, self.transactions) = (0, token);
    }
}
