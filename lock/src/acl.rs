//! Who may touch a lock's znodes.

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use base64::Engine;
use serde::{Deserialize, Serialize};

use crate::{Problem, Reason};

/// The right to read a node's data and list its children.
pub const READ: u8 = 1;
/// The right to change a node's data.
pub const WRITE: u8 = 2;
/// The right to make children.
pub const CREATE: u8 = 4;
/// The right to delete children.
pub const DELETE: u8 = 8;
/// All of those, and the right to change the ACL.
pub const ALL: u8 = 31;

/// One entry of a ZooKeeper ACL.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// How a client is recognised, such as `world` or `digest`.
    pub scheme: String,
    /// Who, in that scheme's terms.
    pub id: String,
    /// A sum of [`READ`], [`WRITE`] and the rest.
    pub perms: u8,
}

impl Entry {
    /// Gives these rights to every client.
    pub fn anyone(perms: u8) -> Entry {
        Entry { scheme: "world".into(), id: "anyone".into(), perms }
    }

    /// Stands for every identity of the session that sets the ACL.
    pub fn creator() -> Entry {
        Entry { scheme: "auth".into(), id: String::new(), perms: ALL }
    }

    /// `credential` is `user:password`.
    fn digest(credential: &str, perms: u8) -> Entry {
        let user = credential.split(':').next().unwrap_or_default();
        let hash = digest(&SHA1_FOR_LEGACY_USE_ONLY, credential.as_bytes());
        let id = format!("{user}:{}", base64::engine::general_purpose::STANDARD.encode(hash));
        Entry { scheme: "digest".into(), id, perms }
    }
}

/// The ACLs that a writer of definitions gives to what it makes.
#[derive(Clone, PartialEq, Eq)]
pub enum Policy {
    /// Anyone may do anything.
    Open,
    /// Only the identities of the writer's own session.
    Creator,
    /// Two digest credentials, each `user:password`.
    Tenant {
        /// May do anything.
        admin: String,
        /// Contends, and cannot change a definition.
        tenant: String,
    },
}

impl Policy {
    fn with_tenant(&self, perms: u8) -> Vec<Entry> {
        match self {
            Policy::Open => vec![Entry::anyone(ALL)],
            Policy::Creator => vec![Entry::creator()],
            Policy::Tenant { admin, tenant } => vec![Entry::digest(admin, ALL), Entry::digest(tenant, perms)],
        }
    }

    /// Everyone reads the root: tokens derive from it, and lease renewals check it.
    pub fn root(&self) -> Vec<Entry> {
        match self {
            Policy::Open => vec![Entry::anyone(ALL)],
            Policy::Creator => vec![Entry::creator(), Entry::anyone(READ)],
            Policy::Tenant { admin, .. } => vec![Entry::digest(admin, ALL), Entry::anyone(READ)],
        }
    }

    /// For a namespace's znode.
    pub fn namespace(&self) -> Vec<Entry> {
        self.with_tenant(READ)
    }

    /// Creating and deleting apply to children: they let a contender renew a queue whose counter has run out.
    pub fn definition(&self) -> Vec<Entry> {
        self.with_tenant(READ | CREATE | DELETE)
    }

    /// For queues, marks and the contenders' own nodes.
    pub fn contenders(&self) -> Vec<Entry> {
        self.with_tenant(READ | WRITE | CREATE | DELETE)
    }
}

pub(crate) fn denied(path: &str) -> Problem {
    Reason::AccessDenied
        .because(format!("ZooKeeper denies access to {path}: check the credentials, and that node's ACL"))
}
