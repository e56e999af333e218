//! Gives one lock's planner what Kubernetes says of the contenders, and says when that has changed.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use futures::future::OptionFuture;
use tokio::sync::watch;
use tokio::time::sleep_until;
use zklock_lock::zk::{Contender, Snapshot};
use zklock_lock::{Access, Definition, Token};

use super::entrant::{Entrant, Kind};
use super::explain;
use super::plan::Step;
use super::planner::{Planner, Wishes};
use super::rank::{self, Rank, Unfit};
use crate::crd::{Placement, PlacementStatus};
use crate::reconcile::context::node_watch::NodeWatch;
use crate::reconcile::watched::nodes::{KnownNodes, Nodes};
use crate::reconcile::watched::objects::LockObjects;
use crate::reconcile::watched::pod::Sidecar;
use crate::reconcile::watched::pods::Pods;
use crate::reconcile::watched::trial_order::TrialRequest;

pub struct Placer {
    placement: Option<Placement>,
    /// Only while there is a placement, a trial, or an unproven or ailing pod, since most locks have none.
    planner: Option<Box<Planner>>,
    pods: watch::Receiver<Pods>,
    trial: watch::Receiver<TrialRequest>,
    nodes: Option<watch::Receiver<KnownNodes>>,
    recheck_at: Option<Instant>,
}

impl Placer {
    pub fn new(objects: &LockObjects, trial: watch::Receiver<TrialRequest>) -> Placer {
        Placer {
            placement: None,
            planner: objects.status.borrow().status.placement.clone().map(|status| Box::new(Planner::resume(status))),
            pods: objects.pods.subscribe(),
            trial,
            nodes: None,
            recheck_at: None,
        }
    }

    pub fn set_placement(&mut self, placement: Option<Placement>, node_watch: &NodeWatch) {
        if !placement.as_ref().is_some_and(rank::needs_nodes) {
            self.nodes = None;
        } else if self.nodes.is_none() {
            self.nodes = Some(node_watch.subscribe());
        }
        self.placement = placement;
    }

    pub fn status(&self) -> Option<PlacementStatus> {
        let status = &self.planner.as_ref()?.status;
        if self.placement.is_some() {
            return Some(status.clone());
        }
        let last_move = status.last_move.clone().filter(|last_move| last_move.reason == explain::GAVE_WAY)?;
        Some(PlacementStatus { last_move: Some(last_move), ..PlacementStatus::default() })
    }

    /// Call it in place of `decide` while the lock cannot be used or seen.
    pub fn interrupt(&mut self) {
        self.recheck_at = None;
        if let Some(planner) = &mut self.planner {
            planner.interrupt();
        }
    }

    /// The step to write now, if any.
    pub fn decide(&mut self, stored: &Definition, snapshot: &Snapshot, is_user_moving: bool) -> Option<Step> {
        self.recheck_at = None;
        let TrialRequest { order: trial, unproven } = &*self.trial.borrow_and_update();
        let pods = self.pods.borrow_and_update();
        // Even with no preference, a placement keeps unproven pods behind the rest.
        let no_preference = (!unproven.is_empty()).then(Placement::default);
        let placement = self.placement.as_ref().or(no_preference.as_ref());
        if placement.is_none() && trial.is_none() && !pods.has_ailing() {
            self.planner = None;
            return None;
        }
        let planner = self.planner.get_or_insert_default();
        let known_nodes = self.nodes.as_mut().map(|nodes| nodes.borrow_and_update());
        let no_nodes = Nodes::default();
        let nodes = match known_nodes.as_deref() {
            Some(KnownNodes::Listed(nodes)) => nodes,
            _ => &no_nodes,
        };
        let cluster = Cluster { placement: self.placement.as_ref(), pods: &pods, unproven, nodes };
        let holders = snapshot.holders.iter().map(|holder| cluster.entrant(holder, true));
        let mut queue: Vec<_> =
            holders.chain(snapshot.waiters.iter().map(|each| cluster.entrant(each, false))).collect();

        match known_nodes.as_deref() {
            Some(KnownNodes::Listing) if trial.is_none() => return None,
            Some(KnownNodes::Unreadable) if trial.is_none() => {
                planner.interrupt();
                planner.status.holder = queue.first().filter(|first| first.holds).map(explain::nodes_unknown);
                return None;
            }
            _ => {}
        }
        planner.retain_pods(|uid| pods.get(uid).is_some());
        let wishes = Wishes { placement, trial: trial.as_ref(), is_user_moving };
        let decision = planner.decide(&wishes, &mut queue, stored.handover, Instant::now());
        self.recheck_at = decision.recheck_at;
        decision.step
    }

    /// Ends when `decide` might answer otherwise for the same snapshot.
    pub async fn changed(&mut self) {
        let recheck = self.recheck_at.map(|at| sleep_until(at.into()));
        tokio::select! {
            Ok(()) = self.trial.changed() => {}
            Ok(()) = self.pods.changed() => {}
            Some(Ok(())) = OptionFuture::from(self.nodes.as_mut().map(|nodes| nodes.changed())) => {}
            Some(()) = OptionFuture::from(recheck) => {}
        }
    }
}

/// What Kubernetes says of the contenders.
struct Cluster<'a> {
    placement: Option<&'a Placement>,
    pods: &'a Pods,
    unproven: &'a BTreeSet<String>,
    nodes: &'a Nodes,
}

impl Cluster<'_> {
    fn entrant<'c>(&self, contender: &'c Contender, holds: bool) -> Entrant<'c> {
        let uid = contender.uid.as_deref();
        let pod = uid.and_then(|uid| self.pods.get(uid)).filter(|pod| pod.name == contender.name);
        let kind = if contender.foreign || contender.access == Access::Read || contender.token == Token::UNKNOWN {
            Kind::Fixed
        } else if pod.is_some_and(|pod| pod.sidecar == Sidecar::Contends) {
            Kind::Standing
        } else {
            Kind::Passing
        };
        let facts = pod.map(|pod| &pod.placement);
        let unfit = match facts {
            Some(facts) if facts.terminating => Some(Unfit::Terminating),
            _ if uid.is_some_and(|uid| self.unproven.contains(uid)) => Some(Unfit::Unproven),
            // A hold on demand shows by itself that its application runs.
            Some(facts) if !facts.running && kind == Kind::Standing => Some(Unfit::NotRunning),
            _ => None,
        };
        Entrant {
            name: &contender.name,
            uid,
            token: contender.token,
            holds,
            kind,
            rank: match (self.placement, facts) {
                (Some(placement), Some(facts)) => rank::of(placement, facts, self.nodes),
                _ => Rank::default(),
            },
            unfit,
            application: facts.and_then(|facts| facts.application),
            restarts: facts.map_or(0, |facts| facts.restarts),
            uptime: None,
            arrival: contender.token,
            waited: Duration::ZERO,
            handed_over: false,
        }
    }
}
