//! Which pods' roles to patch next.

use std::collections::HashSet;

use super::pod::{Sidecar, Standing};
use super::table::Pods;
use super::view::View;

/// The most patches between two looks at the queue.
const BATCH: usize = 16;

/// In the order in which they go out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Turn {
    Demote,
    Promote,
    Rest,
}

/// Patches that may go out together, by the pods' UIDs.
#[derive(Debug, PartialEq, Eq)]
pub struct Step {
    pub turn: Turn,
    pub patches: Vec<(String, Standing)>,
}

pub fn next(pods: &Pods, view: Option<&View>) -> Option<Step> {
    view.and_then(|view| plan(pods, &holders(view), view.is_missing()))
}

/// Each holder's pod UID and name. A node that gives only a name, or is not in our form, stands for no pod.
fn holders(view: &View) -> HashSet<(&str, &str)> {
    let ours = view.survey.iter().flat_map(|survey| &survey.holders).filter(|holder| !holder.foreign);
    ours.filter_map(|holder| Some((holder.uid.as_deref()?, holder.name.as_str()))).collect()
}

/// No step makes a holder while another pod still wrongly passes for one.
fn plan(pods: &Pods, holders: &HashSet<(&str, &str)>, lock_is_missing: bool) -> Option<Step> {
    let mut wrong: Vec<(Turn, &String, Standing)> = Vec::new();
    for (uid, pod) in pods {
        let standing = match pod.sidecar {
            Sidecar::OnDemand if !pod.passes_for_holder() => continue,
            Sidecar::Missing => Standing::NotInjected,
            Sidecar::Contends if holders.contains(&(uid.as_str(), pod.name.as_str())) => Standing::Granted,
            _ if lock_is_missing => Standing::LockNotFound,
            _ => Standing::Standby,
        };
        let turn = match standing {
            _ if pod.shows(standing) => continue,
            Standing::Granted => Turn::Promote,
            _ if pod.passes_for_holder() => Turn::Demote,
            _ => Turn::Rest,
        };
        wrong.push((turn, uid, standing));
    }
    let first = wrong.iter().map(|(turn, ..)| *turn).min()?;
    let due = wrong.into_iter().filter(|(turn, ..)| *turn == first);
    Some(Step { turn: first, patches: due.take(BATCH).map(|(_, uid, standing)| (uid.clone(), standing)).collect() })
}

#[cfg(test)]
mod tests {
    use super::super::pod::Pod;
    use super::*;

    fn pod(name: &str, standing: Standing) -> (String, Pod) {
        let holds = standing == Standing::Granted;
        let pod = Pod {
            name: name.into(),
            version: 1,
            sidecar: Sidecar::Contends,
            labelled: Some(holds),
            gate: Some((holds, format!("{standing:?}"))),
            costly: Some(holds),
            doubtful: false,
        };
        (format!("uid-{name}"), pod)
    }

    fn only(name: &str, standing: Standing) -> Option<Step> {
        let turn = if standing == Standing::Granted { Turn::Promote } else { Turn::Demote };
        Some(Step { turn, patches: vec![(format!("uid-{name}"), standing)] })
    }

    #[test]
    fn the_old_holder_is_cleared_before_the_new_one_is_set_and_then_nothing_is_written() {
        let holders = HashSet::from([("uid-b", "b")]);
        let mut pods = Pods::from([pod("a", Standing::Granted), pod("b", Standing::Standby)]);
        assert_eq!(plan(&pods, &holders, false), only("a", Standing::Standby));
        pods.extend([pod("a", Standing::Standby)]);
        assert_eq!(plan(&pods, &holders, false), only("b", Standing::Granted));
        pods.extend([pod("b", Standing::Granted)]);
        assert_eq!(plan(&pods, &holders, false), None);
    }

    #[test]
    fn a_pod_whose_promotion_went_unanswered_is_cleared_first_too() {
        let mut pods = Pods::from([pod("a", Standing::Standby), pod("b", Standing::Standby)]);
        pods.get_mut("uid-a").unwrap().doubtful = true;
        assert_eq!(plan(&pods, &HashSet::from([("uid-b", "b")]), false), only("a", Standing::Standby));
    }

    #[test]
    fn the_node_of_an_earlier_pod_of_the_same_name_earns_nothing() {
        let pods = Pods::from([pod("a", Standing::Standby)]);
        assert_eq!(plan(&pods, &HashSet::from([("uid-of-the-last-a", "a")]), false), None);
    }

    #[test]
    fn a_pod_with_no_sidecar_for_the_lock_is_never_its_holder() {
        let mut pods = Pods::from([pod("a", Standing::Granted)]);
        pods.get_mut("uid-a").unwrap().sidecar = Sidecar::Missing;
        assert_eq!(plan(&pods, &HashSet::from([("uid-a", "a")]), false), only("a", Standing::NotInjected));
    }

    #[test]
    fn a_deletion_cost_of_the_users_own_is_left_alone() {
        let (uid, mut pod) = pod("a", Standing::Standby);
        assert!(pod.patch(&uid, Standing::Granted)["metadata"]["annotations"].is_object());
        pod.costly = None;
        assert!(pod.patch(&uid, Standing::Granted)["metadata"]["annotations"].is_null());
    }
}
