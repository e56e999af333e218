//! The names that users write and read on pods and Services.

/// Label: inject the sidecar, and contend for the named lock. On a Service: select that lock's holder.
pub const LOCK: &str = "zklock.dev/lock";
/// Label, set by the operator: [`HOLDER`] or [`STANDBY`].
pub const ROLE: &str = "zklock.dev/role";
/// The [`ROLE`] of a pod that holds its lock.
pub const HOLDER: &str = "holder";
/// The [`ROLE`] of any other pod that contends.
pub const STANDBY: &str = "standby";
/// Label, set by the operator: the pod's own UID, by which a Service selects it alone.
pub const POD_UID: &str = "zklock.dev/pod-uid";
/// Annotation, set by the operator on a Service whose selector it wrote: the name of the selected pod, or empty.
pub const SELECTED_POD: &str = "zklock.dev/selected-pod";
/// Label, set by the operator on a Service that has lost the lock label and still has the operator's selector.
pub const DETACHED: &str = "zklock.dev/detached";
/// The pod condition that serves as a readiness gate.
pub const HELD: &str = "zklock.dev/held";
/// The pod condition that is the readiness gate of a pod whose revision has to prove itself.
pub const PROVEN: &str = "zklock.dev/proven";
/// Annotation, set by the operator: how far the pod's revision is from being proven. It is outside [`PREFIX`], so
/// that the copy of a pod is not refused for it.
pub const TRIAL_RECORD: &str = "trial.zklock.dev/record";
/// Followed by a wrapped container's name, an annotation that the operator sets: the digest of the image whose entrypoint
/// it was given, where the node may have another. It is outside [`PREFIX`] too.
pub const IMAGE_READ: &str = "image.zklock.dev/";
/// The annotation that holds the sidecar's `resolv.conf`, in a pod that does not use the cluster's DNS.
pub const RESOLV_CONF: &str = "dns.zklock.dev/resolv-conf";

/// What zklock's labels and annotations start with.
pub const PREFIX: &str = "zklock.dev/";
/// Annotation: when the pod contends, if not while its program is there to work.
pub const ACQUIRE: &str = "zklock.dev/acquire";
/// Annotation: contend as a reader or as a writer.
pub const ACCESS: &str = "zklock.dev/access";
/// Annotation: whether a silent holder is taken over as soon as its promises end.
pub const TAKEOVER: &str = "zklock.dev/takeover";
/// Annotation: the pod is Ready always, only while it holds, or only once its revision is proven.
pub const READINESS: &str = "zklock.dev/readiness";
/// Annotation: how long a pod on trial has to become ready.
pub const TRIAL_TIMEOUT: &str = "zklock.dev/trial-timeout";
/// Annotation: the containers whose commands run only while the pod holds.
pub const RUN: &str = "zklock.dev/run";
/// Annotation: the first wrapped container's entrypoint as a JSON list, or such lists by container.
pub const ENTRYPOINT: &str = "zklock.dev/entrypoint";
/// Annotation: the wrapped containers' stop signals, for an image that cannot be looked up.
pub const STOP_SIGNAL: &str = "zklock.dev/stop-signal";
/// Annotation: the ports that a standby forwards to the holder, or `none`.
pub const FORWARD: &str = "zklock.dev/forward";
/// Annotation: the reasons of the findings in spite of which the workload is admitted.
pub const ACCEPT: &str = "zklock.dev/accept";
/// Annotation: contend only while this health check passes.
pub const HEALTH: &str = "zklock.dev/health";
/// Annotation: how long a wrapped command has to pass the health check for the first time.
pub const HEALTH_START: &str = "zklock.dev/health-start";
/// Annotation: how long one health check may take.
pub const HEALTH_TIMEOUT: &str = "zklock.dev/health-timeout";
/// Annotation: how many health checks in a row must fail.
pub const HEALTH_FAILURES: &str = "zklock.dev/health-failures";
/// Annotation: the sidecar's port for probes and metrics.
pub const PORT: &str = "zklock.dev/port";
/// Annotation: the sidecar's requests and limits, as JSON.
pub const RESOURCES: &str = "zklock.dev/resources";
/// All that users may set on a pod under [`PREFIX`].
pub const ANNOTATIONS: [&str; 16] = [
    ACQUIRE,
    ACCESS,
    TAKEOVER,
    READINESS,
    RUN,
    ENTRYPOINT,
    STOP_SIGNAL,
    FORWARD,
    ACCEPT,
    HEALTH,
    HEALTH_START,
    HEALTH_TIMEOUT,
    HEALTH_FAILURES,
    TRIAL_TIMEOUT,
    PORT,
    RESOURCES,
];
/// The [`ACQUIRE`] of a pod that leaves it to the application to ask for locks.
pub const ON_DEMAND: &str = "on-demand";
/// The [`ACQUIRE`] of a pod that contends whatever its program does.
pub const ALWAYS: &str = "always";

/// A ReplicaSet removes the pods with the lowest cost first.
pub const DELETION_COST: &str = "controller.kubernetes.io/pod-deletion-cost";

/// The injected container.
pub const SIDECAR: &str = "zklock";
/// Each namespace's ZooKeeper identity. The name is fixed so that RBAC can name it.
pub const IDENTITY_SECRET: &str = "zklock-identity";
/// The field manager and event source of all that the operator writes.
pub const MANAGER: &str = "zklock-operator";

/// The items of an annotation that is a list, such as [`RUN`].
pub fn items(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(str::trim)
}
