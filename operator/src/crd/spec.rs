use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::placement::Placement;
use super::rules::duration_from;
use super::status::DistributedLockStatus;

/// How the lock behaves. Every field is optional.
#[derive(CustomResource, KubeSchema, Serialize, Deserialize, Clone, Debug, PartialEq)]
#[kube(
    group = "zklock.dev",
    version = "v1",
    kind = "DistributedLock",
    shortname = "dlock",
    namespaced,
    status = "DistributedLockStatus",
    doc = "A lock kept in ZooKeeper. Pods contend for it by carrying the label zklock.dev/lock.",
    validation = Rule::new("size(self.metadata.name) <= 63")
        .message("metadata.name must be at most 63 characters, since pods name the lock in a label: shorten it"),
    printcolumn(name = "Mode", type_ = "string", json_path = ".spec.mode"),
    printcolumn(name = "Holder", type_ = "string", json_path = ".status.holder"),
    printcolumn(name = "Waiting", type_ = "integer", json_path = ".status.waiting"),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "State", type_ = "string", json_path = ".status.conditions[?(@.type==\"Held\")].reason"),
    printcolumn(name = "Token", type_ = "string", json_path = ".status.holders[0].token", priority = 1),
    printcolumn(name = "Strays", type_ = "string", json_path = ".status.strays", priority = 1),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[x_kube(
    validation = Rule::new("!has(self.permits) || self.mode == 'Semaphore'")
        .message("permits is for a Semaphore only: remove it, or set mode: Semaphore")
        .field_path(".permits"),
    validation = Rule::new("has(self.interop) == has(oldSelf.interop)")
        .message("interop is immutable: delete the lock and create it again")
        .field_path(".interop"),
    validation = Rule::new("!has(self.interop) || self.interop.recipe != 'CuratorLeaderLatch' \
                            || self.mode == 'Exclusive'")
        .message("a CuratorLeaderLatch has one leader: set mode: Exclusive, or recipe: Curator")
        .field_path(".interop.recipe"),
    validation = Rule::new("!has(self.interop) || self.interop.recipe != 'Kazoo' || self.mode != 'Semaphore'")
        .message("Kazoo's semaphore cannot be shared: set mode: Exclusive or ReadWrite, or recipe: Curator")
        .field_path(".interop.recipe"),
    validation = Rule::new("!has(self.placement) || !has(self.interop) || self.mode != 'Semaphore'")
        .message("the waiters of a semaphore that is shared with Curator cannot be ordered: remove placement")
        .field_path(".placement")
)]
#[serde(rename_all = "camelCase")]
pub struct DistributedLockSpec {
    /// Who may hold together. Exclusive: one holder. ReadWrite: any number of readers, or one writer.
    /// Semaphore: up to `permits` holders. Immutable.
    #[serde(default)]
    #[x_kube(validation = Rule::new("self == oldSelf")
        .message("mode is immutable: delete the lock and create it again"))]
    pub mode: Mode,

    /// How many may hold a Semaphore at once; 1 unless set. Raising it admits waiters, and lowering it drains the
    /// newest holders.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[x_kube(validation = Rule::new("self >= 1 && self <= 10000").message("permits must be from 1 to 10000"))]
    pub permits: Option<i32>,

    /// About how long a dead holder blocks the rest. ZooKeeper must grant exactly this timeout: a server with stock
    /// settings grants 4s to 40s.
    #[serde(default = "default_session_timeout")]
    #[schemars(length(max = 32))]
    #[x_kube(validation = Rule::new(duration_from("1s"))
        .message("sessionTimeout must be a duration with a unit, from 1s to 1h, such as 10s"))]
    pub session_timeout: String,

    /// An extra wait before the next grant, after a holder vanished without releasing.
    #[serde(default = "default_lock_delay")]
    #[schemars(length(max = 32))]
    #[x_kube(validation = Rule::new(duration_from("0s"))
        .message("lockDelay must be a duration with a unit, from 0s to 1h, such as 15s"))]
    pub lock_delay: String,

    /// While true, holders drain and no one is granted the lock.
    #[serde(default)]
    pub suspend: bool,

    /// Contend with programs outside zklock, on their path and in their layout. Immutable.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[x_kube(validation = Rule::new("self == oldSelf")
        .message("interop is immutable: delete the lock and create it again"))]
    pub interop: Option<Interop>,

    /// Which pods should have the lock. Unless set, it is first come, first served. The reasons for the present order
    /// are in status.placement.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub placement: Option<Placement>,

    /// Ask a holder to drain and pass the lock on, as `kubectl zklock step-down` and `transfer` do. A request names one
    /// grant, so applying it again moves nothing. The outcome is in status.handover.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub handover: Option<Handover>,
}

fn default_session_timeout() -> String {
    "10s".into()
}

fn default_lock_delay() -> String {
    "0s".into()
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Exclusive,
    ReadWrite,
    Semaphore,
}

#[derive(KubeSchema, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct Interop {
    /// The path that the other programs lock. It must lie under a prefix that the chart allows this namespace.
    #[schemars(length(max = 160))]
    #[x_kube(
        validation = Rule::new("self.matches('^(/[ -.0-~]+)+$') && !self.matches('/[.][.]?(/|$)')")
            .message("path must be absolute and ASCII, with no empty, . or .. part and no final slash, \
                      such as /legacy/locks/job"),
        validation = Rule::new("!self.matches('^/(zklock|zookeeper)(/|$)')")
            .message("path must lie outside /zklock and /zookeeper: give the path that the other programs lock")
    )]
    pub path: String,

    /// The layout that the other programs use. Curator: InterProcessMutex, LeaderSelector, InterProcessReadWriteLock or
    /// InterProcessSemaphoreV2, by mode. CuratorLeaderLatch: LeaderLatch. Kazoo: Lock, ReadLock and WriteLock.
    #[serde(default)]
    pub recipe: Recipe,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Recipe {
    #[default]
    Curator,
    CuratorLeaderLatch,
    Kazoo,
}

#[derive(KubeSchema, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct Handover {
    /// The token of the grant to end, from status.holders.
    #[schemars(length(max = 32))]
    #[x_kube(validation = Rule::new("self.matches('^[0-9]{1,19}$')")
        .message("token must be a decimal number in quotes: copy it from status.holders"))]
    pub token: String,

    /// The waiter that is to hold next. Holders from `token` on drain, and the waiters ahead of this one go to the
    /// back. Unless set, only the holder of `token` steps down.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub to: Option<String>,

    /// Any text, echoed in status.handover. Change it to make a refused request again.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub id: Option<String>,
}
