//! Which pod each of a lock's Services should select. Pure.

use zklock_lock::Access;

use crate::reconcile::roles::plan::holding_pods;
use crate::reconcile::watched::pod::UidLabel;
use crate::reconcile::watched::pods::Pods;
use crate::reconcile::watched::service::{Selector, Service};
use crate::reconcile::watched::view::View;

#[derive(Debug, PartialEq, Eq)]
pub struct SelectorChange {
    pub service: Service,
    pub selector: Selector,
    /// It is to select no pod only because the next holder is not ready yet.
    pub awaits_successor: bool,
}

/// A pod that holds, and not as a reader.
struct Candidate<'a> {
    uid: &'a str,
    name: &'a str,
    /// It has its UID label, and its command may have traffic.
    is_ready: bool,
}

/// Empty if every Service is right, or there is no view yet.
pub fn changes<'a>(
    services: impl IntoIterator<Item = &'a Service>,
    pods: &Pods,
    view: Option<&View>,
) -> Vec<SelectorChange> {
    let Some(view) = view else { return vec![] };
    let writers = holding_pods(pods, view).filter(|holding| holding.holder.access == Access::Write);
    let candidates = Vec::from_iter(writers.map(|holding| Candidate {
        uid: holding.uid,
        name: &holding.holder.name,
        is_ready: holding.may_show && pods.get(holding.uid).is_some_and(|pod| pod.uid_label == UidLabel::Own),
    }));
    services.into_iter().filter_map(|service| needed_change(service, &candidates)).collect()
}

/// Of a semaphore's holders, a Service keeps the one that it has, and otherwise takes the first in the queue.
fn needed_change(service: &Service, candidates: &[Candidate]) -> Option<SelectorChange> {
    let selected = match &service.selector {
        Some(Selector::Pod { uid, .. }) => Some(uid.as_str()),
        Some(Selector::NoPod) | None => None,
    };
    let is_selected = |candidate: &Candidate| Some(candidate.uid) == selected;
    let ready = || candidates.iter().filter(|candidate| candidate.is_ready);
    let selector = match ready().find(|candidate| is_selected(candidate)).or_else(|| ready().next()) {
        Some(candidate) => Selector::Pod { uid: candidate.uid.into(), name: candidate.name.into() },
        None => Selector::NoPod,
    };
    if service.selector.as_ref() == Some(&selector) {
        return None;
    }
    // A selected pod that holds again has a new command, which must get no traffic before it is ready.
    let has_successor = selected.is_some() && !candidates.is_empty() && !candidates.iter().any(is_selected);
    let awaits_successor = selector == Selector::NoPod && has_successor;
    Some(SelectorChange { service: service.clone(), selector, awaits_successor })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pod(name: &str) -> Selector {
        Selector::Pod { uid: name.into(), name: name.into() }
    }

    fn ready(name: &str) -> Candidate<'_> {
        Candidate { uid: name, name, is_ready: true }
    }

    fn starting(name: &str) -> Candidate<'_> {
        Candidate { is_ready: false, ..ready(name) }
    }

    /// The new selector, and whether it awaits a successor.
    fn change(selector: Option<Selector>, candidates: &[Candidate]) -> Option<(Selector, bool)> {
        let service = Service { namespace: "shop".into(), name: "web".into(), uid: "1".into(), version: 1, selector };
        needed_change(&service, candidates).map(|change| (change.selector, change.awaits_successor))
    }

    #[test]
    fn a_handover_is_one_change_and_then_nothing_is_written() {
        assert_eq!(change(Some(pod("a")), &[ready("b")]), Some((pod("b"), false)));
        assert_eq!(change(Some(pod("b")), &[ready("b")]), None);
    }

    #[test]
    fn with_no_holder_a_service_selects_no_pod_at_once() {
        assert_eq!(change(Some(pod("a")), &[]), Some((Selector::NoPod, false)));
        assert_eq!(change(None, &[]), Some((Selector::NoPod, false)));
        assert_eq!(change(Some(Selector::NoPod), &[]), None);
    }

    #[test]
    fn a_successor_that_is_starting_is_awaited_unless_it_is_the_selected_pod() {
        assert_eq!(change(Some(pod("a")), &[starting("b")]), Some((Selector::NoPod, true)));
        assert_eq!(change(Some(pod("a")), &[starting("a")]), Some((Selector::NoPod, false)));
        assert_eq!(change(Some(Selector::NoPod), &[starting("b")]), None);
    }

    #[test]
    fn of_several_holders_a_service_takes_the_first_that_is_ready_and_keeps_it() {
        assert_eq!(change(None, &[starting("a"), ready("b"), ready("c")]), Some((pod("b"), false)));
        assert_eq!(change(Some(pod("b")), &[ready("a"), ready("b"), ready("c")]), None);
    }
}
