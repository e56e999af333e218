//! A contender's znode: its name and its data.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::Token;

/// What a contender wants of a lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Access {
    /// To conflict with every other contender.
    #[default]
    Write,
    /// To share a read-write lock with other readers.
    Read,
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Access::Read { "read" } else { "write" })
    }
}

/// A way of naming nodes. Children of another family are strays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// Curator's `InterProcessMutex`, which our own exclusive locks and semaphores follow.
    Mutex,
    /// Curator's `LeaderLatch`.
    Latch,
    /// Curator's `InterProcessReadWriteLock`, which ours follow.
    ReadWrite,
    /// The permits of Curator's `InterProcessSemaphoreV2`.
    Lease,
    /// Kazoo's locks.
    Kazoo,
}

/// What Curator's `Revoker` writes over a node's data.
pub const REVOKE: &[u8] = b"__REVOKE__";

/// "zklk": how our nodes are told from foreign ones without reading them.
const SIGNATURE: &str = "7a6b6c6b";

/// The UUID in a node's name: the signature, the lock's fingerprint, and 60 bits that no other node has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId {
    /// The lock's [fingerprint](crate::LockPath::fingerprint).
    pub lock: u32,
    /// Counts the nodes of one process, from a random start. Its top bit says whether the node [allows a
    /// takeover](NodeId::allows_takeover).
    pub serial: u64,
}

impl NodeId {
    /// The bits of `serial` that a name holds.
    const SERIAL_BITS: u64 = u64::MAX >> 4;
    const TAKEOVER_BIT: u64 = 1 << 59;

    /// The id of a process's node with this number.
    pub fn new(lock: u32, number: u64, allows_takeover: bool) -> NodeId {
        let flag = if allows_takeover { NodeId::TAKEOVER_BIT } else { 0 };
        NodeId { lock, serial: number % NodeId::TAKEOVER_BIT + flag }
    }

    /// Whether it is worth looking for a renewal node. That node alone decides, since format 1 leaves this bit to chance.
    pub fn allows_takeover(self) -> bool {
        self.serial & NodeId::TAKEOVER_BIT != 0
    }

    /// As the 32 digits of a version 4 UUID.
    pub fn hex(self) -> String {
        let (lock, serial) = (self.lock, self.serial & NodeId::SERIAL_BITS);
        format!("{SIGNATURE}{:04x}4{:03x}8{serial:015x}", lock >> 12, lock & 0xfff)
    }

    /// None for a node that zklock did not make.
    pub fn of(name: &str) -> Option<NodeId> {
        let uuid = name.strip_prefix("_c_").unwrap_or(name).strip_prefix(SIGNATURE)?;
        let digits: String = uuid.chars().filter(|c| *c != '-').take(24).collect();
        let number = |range| u64::from_str_radix(digits.get(range)?, 16).ok();
        let (uuid_version, uuid_variant) = (number(4..5)?, number(8..9)?);
        if uuid_version != 4 || uuid_variant != 8 {
            return None;
        }
        Some(NodeId { lock: (number(0..4)? << 12 | number(5..8)?) as u32, serial: number(9..24)? })
    }
}

impl Family {
    pub(crate) const ALL: [Family; 5] = [Family::Mutex, Family::Latch, Family::ReadWrite, Family::Lease, Family::Kazoo];

    fn marker(self, access: Access) -> &'static str {
        match (self, access) {
            (Family::Mutex, _) => "lock-",
            (Family::Latch, _) => "latch-",
            (Family::Lease, _) => "lease-",
            (Family::ReadWrite, Access::Write) => "__WRIT__",
            (Family::ReadWrite, Access::Read) => "__READ__",
            (Family::Kazoo, Access::Write) => "__lock__",
            (Family::Kazoo, Access::Read) => "__rlock__",
        }
    }

    /// A node's name up to its sequence number.
    pub fn prefix(self, id: NodeId, access: Access) -> String {
        let (h, marker) = (id.hex(), self.marker(access));
        match self {
            Family::Kazoo => format!("{h}{marker}"),
            _ => format!("_c_{}-{}-{}-{}-{}-{marker}", &h[..8], &h[8..12], &h[12..16], &h[16..20], &h[20..]),
        }
    }

    /// None for a stray.
    pub fn parse(self, name: &str) -> Option<Position> {
        let (stem, digits) = name.split_at_checked(name.len().checked_sub(10)?)?;
        if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let sequence: i64 = digits.parse().ok()?;
        let marked = |stem: &str| [Access::Write, Access::Read].into_iter().find(|a| stem.ends_with(self.marker(*a)));
        let (access, rank) = match marked(stem) {
            Some(access) => (access, sequence.min(SATURATED)),
            // A minus sign stands before the digits.
            None => (marked(stem.strip_suffix('-')?)?, SATURATED),
        };
        Some(Position { rank, access })
    }
}

/// ZooKeeper's counter sticks here, and gives negative numbers to creates that overlap.
const SATURATED: i64 = i32::MAX as i64;

/// A contender's place in the queue, as its name gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// Its sequence number, or past the counter's limit what `ranked` makes of it.
    pub rank: i64,
    /// What it wants.
    pub access: Access,
}

impl Position {
    /// The name no longer tells the order: see `ranked`.
    pub fn saturated(self) -> bool {
        self.rank >= SATURATED
    }

    /// Saturated nodes come after all others, in the order of the transactions that made them.
    pub fn ranked(self, czxid: i64) -> Position {
        if self.saturated() { Position { rank: SATURATED + czxid, ..self } } else { self }
    }
}

/// The data of one of our nodes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NodeData {
    /// The format that it is written in.
    pub v: u32,
    /// What the contender calls itself: in Kubernetes, its pod's name.
    pub name: String,
    /// Its pod's UID.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uid: Option<String>,
    /// Its pod's IP address, if that is wrapped.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// It takes no traffic until it has said that it is [ready](crate::zk::ready).
    #[serde(default, rename = "awaitsReady", skip_serializing_if = "std::ops::Not::not")]
    pub awaits_ready: bool,
    /// What its application shows to other contenders.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub data: Option<Box<RawValue>>,
    /// Kept from the writer's node by a downgrade.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<Token>,
    /// Our own way to revoke, which keeps the rest readable.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub revoked: bool,
}

impl NodeData {
    /// For a contender with no data.
    pub fn new(name: String, uid: Option<String>) -> NodeData {
        NodeData { v: 1, name, uid, ..NodeData::default() }
    }

    /// None for data that zklock did not write.
    pub fn decode(bytes: &[u8]) -> Option<NodeData> {
        serde_json::from_slice(bytes).ok()
    }

    /// The data of its znode.
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a node's data is plain data")
    }
}

/// Whether this data asks its node's owner to let go, in Curator's way or ours.
pub fn is_revoked(data: &[u8]) -> bool {
    data == REVOKE || NodeData::decode(data).is_some_and(|data| data.revoked)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;

    const FAMILIES: &[Family] = &Family::ALL;

    #[test]
    fn stored_names_never_change() {
        let id = NodeId { lock: 0x123_4567, serial: 0xabc };
        assert_eq!(Family::Mutex.prefix(id, Access::Write), "_c_7a6b6c6b-1234-4567-8000-000000000abc-lock-");
        assert_eq!(Family::Kazoo.prefix(id, Access::Read), "7a6b6c6b123445678000000000000abc__rlock__");
    }

    #[test]
    fn past_the_counter_s_limit_the_transaction_decides() {
        let parse = |name| Family::Mutex.parse(name).unwrap();
        let (last, stuck, negative) = (parse("lock-2147483646"), parse("lock-2147483647"), parse("lock--2147483648"));
        assert!(last.ranked(900) < negative.ranked(5) && negative.ranked(5) < stuck.ranked(6));
    }

    proptest! {
        #[test]
        fn a_name_gives_back_what_made_it(
            family in select(FAMILIES), lock in 0u32..1 << 28, serial in 0u64..1 << 60, rank in 0..SATURATED, read: bool,
        ) {
            let shared = read && matches!(family, Family::ReadWrite | Family::Kazoo);
            let (id, access) = (NodeId { lock, serial }, if shared { Access::Read } else { Access::Write });
            let name = format!("{}{rank:010}", family.prefix(id, access));
            prop_assert_eq!(NodeId::of(&name), Some(id));
            for other in FAMILIES {
                prop_assert_eq!(other.parse(&name), (*other == family).then_some(Position { rank, access }));
            }
        }

        #[test]
        fn a_child_without_a_sequence_number_is_a_stray(family in select(FAMILIES), name in "(_c_7a6b6c6b)?.{0,40}lock-[0-9]{0,9}") {
            prop_assert_eq!(family.parse(&name), None);
            prop_assert!(NodeId::of(&name).is_none() || name.contains(SIGNATURE));
        }
    }
}
