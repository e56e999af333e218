//! Which replicas to take out of the webhook's endpoints, and which to put back. `reachability` does the I/O.
//!
//! ```text
//!          MISSES rounds in a row in which the judging replica answered and this one did not
//!  Ready ─────────────────────────────────────────────────────────────────────────────────► TakenOut
//!    ▲                                                                                          │
//!    └─────────────────────────── it answers, or its kubelet reports ───────────────────────────┘
//! ```

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1::Pod;

/// The reason of the Ready condition of a replica that was taken out.
pub const UNREACHABLE: &str = "WebhookUnreachable";
const MISSES: u32 = 3;
const PORT_NAME: &str = "webhook";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    Ready,
    TakenOut,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Replica {
    pub name: String,
    /// The pod's resourceVersion.
    pub version: String,
    /// Replicas differ in this while a new port is rolled out.
    pub port: i32,
    pub state: State,
}

impl Replica {
    /// `None` for a pod that Kubernetes itself keeps out of the endpoints.
    pub fn of(pod: &Pod) -> Option<Replica> {
        if pod.metadata.deletion_timestamp.is_some() {
            return None;
        }
        let ready = pod.status.as_ref()?.conditions.iter().flatten().find(|condition| condition.type_ == "Ready")?;
        let state = match (ready.status.as_str(), ready.reason.as_deref()) {
            ("True", _) => State::Ready,
            (_, Some(UNREACHABLE)) => State::TakenOut,
            _ => return None,
        };
        let mut ports = pod.spec.as_ref()?.containers.iter().flat_map(|container| container.ports.iter().flatten());
        let port = ports.find(|port| port.name.as_deref() == Some(PORT_NAME))?.container_port;
        Some(Replica { name: pod.metadata.name.clone()?, version: pod.metadata.resource_version.clone()?, port, state })
    }
}

#[derive(Debug, PartialEq)]
pub enum Change<'a> {
    TakeOut { silent: &'a Replica, own: &'a Replica },
    PutBack(&'a Replica),
}

/// What one replica has seen of the others. In each round, call `to_probe` and then `decide`.
pub struct Peers {
    own_name: String,
    /// By name, for those that missed the last round.
    misses: BTreeMap<String, u32>,
}

impl Peers {
    pub fn new(own_name: String) -> Peers {
        Peers { own_name, misses: BTreeMap::new() }
    }

    /// A replica has itself probed only when something hangs on its answer.
    pub fn to_probe<'a>(&self, replicas: &'a [Replica]) -> Vec<&'a Replica> {
        let is_needed = |replica: &&Replica| {
            replica.name != self.own_name || replica.state == State::TakenOut || !self.misses.is_empty()
        };
        replicas.iter().filter(is_needed).collect()
    }

    /// `answered` has the names of those that answered their probes.
    pub fn decide<'a>(&mut self, replicas: &'a [Replica], answered: &BTreeSet<&str>) -> Option<Change<'a>> {
        let has_answered = |replica: &Replica| answered.contains(replica.name.as_str());
        let own = replicas.iter().find(|replica| replica.name == self.own_name);
        let mut before = std::mem::take(&mut self.misses);
        if !own.is_some_and(has_answered) {
            // The fault may be the API server's or this replica's, so the count starts again.
            before.clear();
        }
        for replica in replicas {
            if replica.name != self.own_name && !has_answered(replica) {
                let count = before.get(&replica.name).map_or(1, |count| count.saturating_add(1));
                self.misses.insert(replica.name.clone(), count);
            }
        }

        if let Some(back) = replicas.iter().find(|replica| replica.state == State::TakenOut && has_answered(replica)) {
            return Some(Change::PutBack(back));
        }
        let own = own.filter(|own| own.state == State::Ready)?;
        let is_silent = |replica: &Replica| self.misses.get(&replica.name).is_some_and(|count| *count >= MISSES);
        let silent = replicas.iter().find(|replica| replica.state == State::Ready && is_silent(replica))?;
        Some(Change::TakeOut { silent, own })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::State::{Ready, TakenOut};
    use super::*;

    fn replica(name: &str, state: State) -> Replica {
        Replica { name: name.into(), version: "7".into(), port: 9443, state }
    }

    /// What `a` does in each round. A round is the letters of the replicas that would answer a probe.
    fn changes(peers: &mut Peers, replicas: &[Replica], rounds: &[&str]) -> String {
        let mut done = vec![];
        for reachable in rounds {
            let probed = peers.to_probe(replicas).into_iter().map(|replica| replica.name.as_str());
            let answered = probed.filter(|name| reachable.contains(name)).collect();
            done.push(match peers.decide(replicas, &answered) {
                Some(Change::TakeOut { silent, .. }) => format!("-{}", silent.name),
                Some(Change::PutBack(back)) => format!("+{}", back.name),
                None => ".".into(),
            });
        }
        done.join(" ")
    }

    fn of_two(a: State, b: State, rounds: &[&str]) -> String {
        changes(&mut Peers::new("a".into()), &[replica("a", a), replica("b", b)], rounds)
    }

    #[test]
    fn a_peer_is_taken_out_after_three_misses_in_a_row() {
        assert_eq!(of_two(Ready, Ready, &["ab", "a", "a", "a"]), ". . . -b");
        assert_eq!(of_two(Ready, Ready, &["a", "a", "ab", "a", "a"]), ". . . . .");
    }

    #[test]
    fn rounds_in_which_the_api_server_reached_nobody_do_not_add_up() {
        assert_eq!(of_two(Ready, Ready, &["", "", "", "", "a", "ab"]), ". . . . . .");
        assert_eq!(of_two(Ready, Ready, &["a", "a", "", "a", "a"]), ". . . . -b");
    }

    #[test]
    fn a_replica_that_is_no_endpoint_takes_nobody_out() {
        assert_eq!(of_two(TakenOut, Ready, &["a"; 4]), "+a +a +a +a");
        assert_eq!(changes(&mut Peers::new("a".into()), &[replica("b", Ready)], &["a"; 4]), ". . . .");
    }

    #[test]
    fn whoever_answers_is_put_back_even_with_nobody_else_left() {
        assert_eq!(of_two(Ready, TakenOut, &["a", "a", "a", "a", "ab"]), ". . . . +b");
        assert_eq!(changes(&mut Peers::new("a".into()), &[replica("a", TakenOut)], &["", "a"]), ". +a");
    }

    #[test]
    fn a_silent_peer_that_its_kubelet_puts_back_is_taken_out_in_the_next_round() {
        let mut peers = Peers::new("a".into());
        assert_eq!(changes(&mut peers, &[replica("a", Ready), replica("b", TakenOut)], &["a"; 3]), ". . .");
        assert_eq!(changes(&mut peers, &[replica("a", Ready), replica("b", Ready)], &["a"]), "-b");
    }

    #[test]
    fn a_lone_replica_probes_nothing() {
        assert!(Peers::new("a".into()).to_probe(&[replica("a", Ready)]).is_empty());
    }

    #[test]
    fn a_pod_that_kubernetes_keeps_out_is_left_alone() {
        let state = |deleted: Value, status: &str, reason: Value| {
            let pod = json!({
                "metadata": {"name": "a", "resourceVersion": "7", "deletionTimestamp": deleted},
                "spec": {"containers": [{"name": "operator", "ports": [{"name": "webhook", "containerPort": 9443}]}]},
                "status": {"conditions": [{"type": "Ready", "status": status, "reason": reason}]},
            });
            Replica::of(&serde_json::from_value(pod).unwrap())
        };
        assert_eq!(state(Value::Null, "True", Value::Null), Some(replica("a", Ready)));
        assert_eq!(state(Value::Null, "False", UNREACHABLE.into()), Some(replica("a", TakenOut)));
        assert_eq!(state(Value::Null, "False", "ContainersNotReady".into()), None);
        assert_eq!(state("2026-01-01T00:00:00Z".into(), "True", Value::Null), None);
    }
}
