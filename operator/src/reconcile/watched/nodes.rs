//! What placement reads of the cluster's nodes.

use std::collections::{BTreeMap, BTreeSet};

pub type Labels = BTreeMap<String, String>;

#[derive(Debug, Default, PartialEq)]
pub struct Nodes {
    /// By the node's name.
    pub labels: BTreeMap<String, Labels>,
    pub cordoned: BTreeSet<String>,
}

#[derive(Debug, Default, PartialEq)]
pub enum KnownNodes {
    #[default]
    Listing,
    Unreadable,
    Listed(Nodes),
}
