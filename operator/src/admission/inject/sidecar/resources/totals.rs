//! What a pod asks for without the sidecar, counted as the API server counts it.

use crate::workload::quantity::{self, Amounts, Quantity, Resources};
use crate::workload::{Container, Pod};

/// The resources that decide a pod's class, and that a pod may set as a whole.
pub const COMPUTE: [&str; 2] = ["cpu", "memory"];

/// A pod's quality of service.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Guaranteed,
    Burstable,
    BestEffort,
}

impl Class {
    pub fn of(pod: &Pod) -> Class {
        let deciding: Vec<Amounts> = if sets_resources_as_a_whole(pod) {
            COMPUTE.iter().map(|name| Totals::of(pod, name).pod_level).collect()
        } else {
            COMPUTE.iter().flat_map(|name| of_each_container(pod, name)).collect()
        };
        let pairs = || deciding.iter().map(|each| (each.request.unwrap_or(0), each.limit.unwrap_or(0)));
        if pairs().all(|pair| pair == (0, 0)) {
            Class::BestEffort
        } else if pairs().all(|(request, limit)| request > 0 && request == limit) {
            Class::Guaranteed
        } else {
            Class::Burstable
        }
    }
}

/// One resource of a pod.
pub struct Totals {
    /// The most that its containers have at any one time.
    pub containers: Amounts,
    /// What `spec.resources` says.
    pub written: Amounts,
    /// What `spec.resources` will say once the API server has filled it in, which it does after admission webhooks.
    pub pod_level: Amounts,
    /// What its RuntimeClass adds, which quotas count.
    pub overhead: Quantity,
    pub all_have_requests: bool,
    pub all_have_limits: bool,
}

impl Totals {
    pub fn of(pod: &Pod, name: &str) -> Totals {
        let containers = Amounts {
            request: peak(pod, |resources| Amounts::of_container(resources, name).request),
            limit: peak(pod, |resources| Amounts::of_container(resources, name).limit),
        };
        let all_have_requests = of_each_container(pod, name).all(|each| each.request.is_some());
        let all_have_limits = of_each_container(pod, name).all(|each| each.limit.is_some());
        let written = Amounts::written(&pod.spec.resources, name);
        let mut pod_level = written;
        if sets_resources_as_a_whole(pod) {
            pod_level.request = written.request.or(containers.request).or(written.limit);
            if written.limit.is_none() && all_have_limits {
                pod_level.limit = containers.limit.max(pod_level.request);
            }
        }
        let overhead = quantity::in_list(&pod.spec.overhead, name).unwrap_or(0);
        Totals { containers, written, pod_level, overhead, all_have_requests, all_have_limits }
    }

    /// Whether the pod as a whole has a budget of this resource, which its containers share.
    pub fn is_shared(&self) -> bool {
        self.written != Amounts::default()
    }

    /// The limit of a shared budget, unless it is to follow the containers' limits.
    pub fn fixed_limit(&self, class: Class) -> Option<Quantity> {
        if class == Class::Guaranteed { self.pod_level.limit } else { self.written.limit }
    }

    pub fn request(&self) -> Quantity {
        self.pod_level.request.or(self.containers.request).unwrap_or(0)
    }

    pub fn limit(&self) -> Option<Quantity> {
        self.pod_level.limit.or(self.containers.limit)
    }
}

fn sets_resources_as_a_whole(pod: &Pod) -> bool {
    COMPUTE.iter().any(|name| Amounts::written(&pod.spec.resources, name) != Amounts::default())
}

fn of_each_container(pod: &Pod, name: &str) -> impl Iterator<Item = Amounts> {
    pod.containers().map(move |container| Amounts::of_container(&container.resources, name))
}

/// An init container runs beside the native sidecars before it, and the main containers beside all of those.
fn peak(pod: &Pod, amount: impl Fn(&Resources) -> Option<Quantity>) -> Option<Quantity> {
    let plus = |total: Option<Quantity>, container: &Container| match amount(&container.resources) {
        Some(more) => Some(total.unwrap_or(0) + more),
        None => total,
    };
    let (mut running, mut peak) = (None, None);
    for container in &pod.spec.init_containers {
        let now = plus(running, container);
        peak = peak.max(now);
        if container.always_restarts() {
            running = now;
        }
    }
    peak.max(pod.spec.containers.iter().fold(running, plus))
}
