//! The holder's side of a [takeover](crate::takeover): the renewal nodes of one session's grants.
//!
//! ```text
//!  granted ─► Missing ── the create is sent ──► Creating ──► Made ── a renewal is refused ──► Broken
//!                ▲                                 │
//!                └── refused, or not in the sweep ─┘
//! ```
//!
//! No waiter can have read a renewal node that is known to be missing. So promises also count from the grant itself, and
//! from each refusal of the create.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::protocol::{ClaimId, Fault, Kind, Op, Reply, RequestId};
use crate::Time;
use crate::acl::Entry;
use crate::takeover::Renewal;

/// The most renewals in one transaction, which keeps it far below a server's limit of 1 MB.
const MOST_TOGETHER: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
enum NodeState {
    Missing,
    Creating,
    Made,
    /// The grant runs out.
    Broken,
}

struct Grant {
    path: String,
    acl: Vec<Entry>,
    period: Duration,
    node: NodeState,
    /// No promise may run past this. Once it has passed, it never moves.
    until: Time,
}

/// One transaction, and for each of its operations, the claim and until when it will back that claim's promises.
pub struct Write {
    pub ops: Vec<Op>,
    pub backs: Vec<(ClaimId, Time)>,
}

impl Write {
    /// A create may be refused for good, so the session's lease cannot rest on it.
    pub fn renews(&self) -> bool {
        matches!(self.ops[0], Op::SetData { .. })
    }
}

#[derive(Default)]
pub struct Renewals {
    grants: BTreeMap<ClaimId, Grant>,
    /// The grants to write for.
    due: BTreeSet<ClaimId>,
    in_flight: BTreeMap<RequestId, Vec<(ClaimId, Time)>>,
}

impl Renewals {
    /// The claim has just been granted, and lets itself be taken over.
    pub fn begin(&mut self, claim: ClaimId, path: String, acl: Vec<Entry>, period: Duration, now: Time) {
        let until = Renewal::new(period, now).backs_promises_until();
        self.grants.insert(claim, Grant { path, acl, period, node: NodeState::Missing, until });
        self.due.insert(claim);
    }

    /// Returns the path of the grant's renewal node, if it may have one.
    pub fn end(&mut self, claim: ClaimId) -> Option<String> {
        self.grants.remove(&claim).map(|grant| grant.path)
    }

    /// Before this time the claim cannot be taken over. That is `NEVER` for one that is not here, so no promise may
    /// follow `end`.
    pub fn until(&self, claim: ClaimId) -> Time {
        self.grants.get(&claim).map_or(Time::NEVER, |grant| grant.until)
    }

    /// Makes every grant due.
    pub fn renew_all(&mut self) {
        self.due.extend(self.grants.keys());
    }

    /// What is due. A create goes alone, so that its refusal concerns no other grant.
    pub fn take_writes(&mut self, now: Time) -> Vec<Write> {
        let (mut writes, mut renewals) = (Vec::new(), Vec::new());
        for claim in std::mem::take(&mut self.due) {
            let Some(grant) = self.grants.get_mut(&claim).filter(|grant| now < grant.until) else { continue };
            let renewal = Renewal::new(grant.period, now);
            let (path, data, backs) = (grant.path.clone(), renewal.encode(), (claim, renewal.backs_promises_until()));
            match grant.node {
                NodeState::Missing => {
                    grant.node = NodeState::Creating;
                    let create = Op::Create { path, data, kind: Kind::Ephemeral, acl: grant.acl.clone() };
                    writes.push(Write { ops: vec![create], backs: vec![backs] });
                }
                NodeState::Made => renewals.push((Op::SetData { path, data }, backs)),
                NodeState::Creating | NodeState::Broken => {}
            }
        }
        for together in renewals.chunks(MOST_TOGETHER) {
            let (ops, backs) = together.iter().cloned().unzip();
            writes.push(Write { ops, backs });
        }
        writes
    }

    pub fn sent(&mut self, id: RequestId, backs: Vec<(ClaimId, Time)>) {
        self.in_flight.insert(id, backs);
    }

    /// Takes any reply. Returns the claims that may now promise more.
    pub fn handle_reply(&mut self, id: RequestId, reply: &Reply, now: Time) -> Vec<ClaimId> {
        let mut extended = Vec::new();
        for (index, (claim, until)) in self.in_flight.remove(&id).into_iter().flatten().enumerate() {
            // It is not of an earlier grant, whose delete was sent later and has been answered.
            let Some(grant) = self.grants.get_mut(&claim) else { continue };
            let (node, is_backed) = match (reply, grant.node) {
                (Reply::Written(_), _) => (NodeState::Made, true),
                (Reply::Failed(_, Fault::NodeExists), _) => (NodeState::Made, false),
                (_, NodeState::Creating) => (NodeState::Missing, true),
                // The server is busy, and the next round tries again.
                (Reply::Failed(_, Fault::Other(_)), node) => (node, false),
                (Reply::Failed(failed, _), _) if *failed == index => (NodeState::Broken, false),
                (_, node) => {
                    self.due.insert(claim);
                    (node, false)
                }
            };
            grant.node = node;
            if is_backed && now < grant.until {
                grant.until = until;
                extended.push(claim);
            }
        }
        extended
    }

    pub fn disconnected(&mut self) {
        self.in_flight.clear();
    }

    /// Takes its own out of the nodes that the resumed session has. Returns whether one is unaccountably missing.
    pub fn resumed(&mut self, session_nodes: &mut BTreeSet<String>, now: Time) -> bool {
        let mut lacks_a_node = false;
        for grant in self.grants.values_mut() {
            grant.node = match (session_nodes.remove(&grant.path), grant.node) {
                (true, _) => NodeState::Made,
                (false, NodeState::Missing | NodeState::Creating) => NodeState::Missing,
                (false, before) => {
                    lacks_a_node |= before == NodeState::Made && now < grant.until;
                    NodeState::Broken
                }
            };
        }
        self.renew_all();
        lacks_a_node
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WRITTEN: Reply = Reply::Written(None);

    fn at(seconds: u64) -> Time {
        Time::from_millis(seconds * 1000)
    }

    /// Grants that began at 0, and may promise for 99 s.
    fn granted(count: u64) -> Renewals {
        let mut renewals = Renewals::default();
        for id in 0..count {
            renewals.begin(ClaimId(id), format!("/{id}"), Vec::new(), Duration::from_secs(100), at(0));
        }
        renewals
    }

    /// Sends what is due, and has each write answered alike. Returns what was sent for which claim.
    fn exchange(renewals: &mut Renewals, sent: u64, reply: Reply, answered: u64) -> Vec<String> {
        let mut done = Vec::new();
        for write in renewals.take_writes(at(sent)) {
            let verb = if write.renews() { "renew" } else { "create" };
            done.extend(write.backs.iter().map(|(claim, _)| format!("{verb} {}", claim.0)));
            renewals.sent(RequestId(0), write.backs);
            renewals.handle_reply(RequestId(0), &reply, at(answered));
        }
        done
    }

    fn round(renewals: &mut Renewals, sent: u64, reply: Reply, answered: u64) -> Vec<String> {
        renewals.renew_all();
        exchange(renewals, sent, reply, answered)
    }

    #[test]
    fn a_renewal_counts_from_its_send_and_a_late_one_revives_nothing() {
        let mut renewals = granted(1);
        assert_eq!(exchange(&mut renewals, 0, WRITTEN, 1), ["create 0"]);
        assert_eq!(round(&mut renewals, 10, WRITTEN, 50), ["renew 0"]);
        assert_eq!(renewals.until(ClaimId(0)), at(109));
        round(&mut renewals, 60, WRITTEN, 109);
        assert_eq!(renewals.until(ClaimId(0)), at(109));
        assert!(
            round(&mut renewals, 109, WRITTEN, 109).is_empty() && round(&mut renewals, 110, WRITTEN, 110).is_empty()
        );
    }

    #[test]
    fn a_refused_create_backs_promises_only_if_the_node_is_missing() {
        for (fault, until, next) in [(Fault::NoAuth, 104, "create 0"), (Fault::NodeExists, 99, "renew 0")] {
            let mut renewals = granted(1);
            exchange(&mut renewals, 5, Reply::Failed(0, fault), 6);
            assert_eq!(renewals.until(ClaimId(0)), at(until));
            assert_eq!(round(&mut renewals, 7, WRITTEN, 8), [next]);
        }
    }

    #[test]
    fn a_refused_renewal_ends_its_own_grant_alone_and_a_busy_server_ends_none() {
        let mut renewals = granted(3);
        exchange(&mut renewals, 0, WRITTEN, 0);
        round(&mut renewals, 1, Reply::Failed(0, Fault::Other("busy".into())), 1);
        assert!(exchange(&mut renewals, 1, WRITTEN, 1).is_empty());
        assert_eq!(round(&mut renewals, 2, Reply::Failed(1, Fault::NoNode), 2).len(), 3);
        assert_eq!(exchange(&mut renewals, 3, WRITTEN, 3), ["renew 0", "renew 2"]);
        assert_eq!([0, 1, 2].map(|id| renewals.until(ClaimId(id))), [102, 99, 102].map(at));
    }

    #[test]
    fn a_sweep_settles_a_create_whose_reply_was_lost() {
        let mut renewals = granted(2);
        let write = renewals.take_writes(at(5)).remove(0);
        renewals.sent(RequestId(7), write.backs);
        renewals.disconnected();
        assert!(renewals.handle_reply(RequestId(7), &WRITTEN, at(6)).is_empty());
        let mut nodes = BTreeSet::from(["/1".to_owned()]);
        assert!(!renewals.resumed(&mut nodes, at(6)) && nodes.is_empty());
        assert_eq!(exchange(&mut renewals, 6, WRITTEN, 6), ["create 0", "renew 1"]);
    }

    #[test]
    fn a_missing_node_is_a_sign_of_loss_only_once_and_before_a_takeover_could_explain_it() {
        for (resumed, is_a_sign) in [(98, true), (99, false), (100, false)] {
            let mut renewals = granted(1);
            exchange(&mut renewals, 0, WRITTEN, 0);
            assert_eq!(renewals.resumed(&mut BTreeSet::new(), at(resumed)), is_a_sign);
            assert!(exchange(&mut renewals, resumed, WRITTEN, resumed).is_empty());
            assert!(!renewals.resumed(&mut BTreeSet::new(), at(resumed)));
        }
    }
}
