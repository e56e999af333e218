//! The names that users write and read on pods.

/// Label: inject the sidecar, and contend for the named lock.
pub const LOCK: &str = "zklock.dev/lock";
/// Label, set by the operator: [`HOLDER`] or [`STANDBY`].
pub const ROLE: &str = "zklock.dev/role";
pub const HOLDER: &str = "holder";
pub const STANDBY: &str = "standby";
/// The pod condition that serves as a readiness gate.
pub const HELD: &str = "zklock.dev/held";

pub const PREFIX: &str = "zklock.dev/";
pub const ACQUIRE: &str = "zklock.dev/acquire";
pub const ACCESS: &str = "zklock.dev/access";
pub const READINESS: &str = "zklock.dev/readiness";
pub const RUN: &str = "zklock.dev/run";
pub const HEALTH: &str = "zklock.dev/health";
pub const PORT: &str = "zklock.dev/port";
/// The one value of [`ACQUIRE`].
pub const ON_DEMAND: &str = "on-demand";

/// A ReplicaSet removes the pods with the lowest cost first.
pub const DELETION_COST: &str = "controller.kubernetes.io/pod-deletion-cost";

/// The injected container.
pub const SIDECAR: &str = "zklock";
/// Each namespace's ZooKeeper identity. The name is fixed so that RBAC can name it.
pub const IDENTITY_SECRET: &str = "zklock-identity";
/// The field manager and event source of all that the operator writes.
pub const MANAGER: &str = "zklock-operator";
