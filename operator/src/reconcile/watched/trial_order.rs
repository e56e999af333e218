//! What the trial of a new revision asks of the queue. It outranks `spec.placement`, and works without it.

use std::collections::BTreeSet;

use zklock_lock::Token;

#[derive(Default, PartialEq, Eq)]
pub struct TrialRequest {
    /// For as long as a new revision is on trial.
    pub order: Option<TrialOrder>,
    /// The UIDs of the pods whose revisions are not proven, which placement passes over.
    pub unproven: BTreeSet<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TrialOrder {
    /// The UID of the pod that is to hold.
    pub candidate: String,
    /// The one grant to end for it. Tokens only rise, so an order moves the lock at most once.
    pub replaces: Option<Token>,
    /// The UID of the pod to keep next in line once the candidate holds.
    pub fallback: Option<String>,
}
