//! How good a place for the lock each pod is. Pure.

use std::time::Duration;

use zklock_lock::duration;

use crate::crd::Placement;
use crate::reconcile::watched::nodes::{Labels, Nodes};
use crate::reconcile::watched::pod::PodFacts;

/// Why a waiter should have the lock only if no other can. Later ones are worse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unfit {
    BackingOff,
    NotRunning,
    Unproven,
    Terminating,
}

impl Unfit {
    pub fn clause(self) -> &'static str {
        match self {
            Unfit::Terminating => "is being deleted",
            Unfit::NotRunning => "has a container that is not running",
            Unfit::Unproven => "is of a revision that is not proven",
            Unfit::BackingOff => "lost the lock soon after getting it, and is backing off",
        }
    }
}

/// Lower is better, and earlier fields count for more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// Only with `leaveCordonedNodes`.
    pub cordoned: bool,
    pub preference: Match,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Match {
    /// The first entry of `prefer` that it matches.
    Entry(usize),
    #[default]
    None,
}

pub fn needs_nodes(placement: &Placement) -> bool {
    placement.leave_cordoned_nodes || placement.prefer.iter().any(|entry| !entry.node_labels.is_empty())
}

/// The CRD refuses a text that cannot be parsed.
pub fn failback_after(placement: &Placement) -> Option<Duration> {
    duration::parse(placement.failback_after.as_ref()?).ok()
}

pub fn of(placement: &Placement, pod: &PodFacts, nodes: &Nodes) -> Rank {
    let no_labels = Labels::new();
    let node_labels = nodes.labels.get(&pod.node).unwrap_or(&no_labels);
    let has_all = |labels: &Labels, wanted: &Labels| wanted.iter().all(|(key, value)| labels.get(key) == Some(value));
    let mut entries = placement.prefer.iter();
    let first =
        entries.position(|entry| has_all(node_labels, &entry.node_labels) && has_all(&pod.labels, &entry.pod_labels));
    Rank {
        cordoned: placement.leave_cordoned_nodes && nodes.cordoned.contains(&pod.node),
        preference: first.map_or(Match::None, Match::Entry),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_pod_ranks_by_the_first_entry_whose_labels_it_and_its_node_all_have() {
        let mut placement: Placement = from_value(json!({"prefer": [
            {"nodeLabels": {"zone": "a"}, "podLabels": {"tier": "fast"}},
            {"nodeLabels": {"zone": "a"}},
            {"podLabels": {"tier": "fast"}},
        ]}))
        .unwrap();
        let labels = from_value(json!({"one": {"zone": "a", "disk": "ssd"}, "two": {"zone": "b"}})).unwrap();
        let nodes = Nodes { labels, cordoned: ["one".to_owned()].into() };
        let pod = |node: &str, tier: &str| PodFacts {
            node: node.into(),
            labels: [("tier".into(), tier.into())].into(),
            ..PodFacts::default()
        };
        let pods = [pod("one", "fast"), pod("one", "slow"), pod("gone", "fast"), pod("two", "slow")];
        let ranks = pods.each_ref().map(|pod| of(&placement, pod, &nodes));
        assert_eq!(ranks.map(|rank| rank.preference), [Match::Entry(0), Match::Entry(1), Match::Entry(2), Match::None]);
        assert!(ranks.is_sorted());

        placement.leave_cordoned_nodes = true;
        assert!(of(&placement, &pods[3], &nodes) < of(&placement, &pods[0], &nodes));
    }
}
