//! Who may touch a lock's znodes.

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use base64::Engine;
use serde::{Deserialize, Serialize};

use crate::{Problem, Reason};

pub const READ: u8 = 1;
pub const WRITE: u8 = 2;
pub const CREATE: u8 = 4;
pub const DELETE: u8 = 8;
pub const ALL: u8 = 31;

/// One entry of a ZooKeeper ACL.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub scheme: String,
    pub id: String,
    pub perms: u8,
}

impl Entry {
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
pub enum Guard {
    Open,
    /// Only the identities of the writer's own session.
    Creator,
    /// Two digest credentials, each `user:password`. The tenant contends, and cannot change a definition.
    Tenant {
        admin: String,
        tenant: String,
    },
}

impl Guard {
    fn with_tenant(&self, perms: u8) -> Vec<Entry> {
        match self {
            Guard::Open => vec![Entry::anyone(ALL)],
            Guard::Creator => vec![Entry::creator()],
            Guard::Tenant { admin, tenant } => vec![Entry::digest(admin, ALL), Entry::digest(tenant, perms)],
        }
    }

    /// Everyone reads the root: tokens derive from it, and lease renewals check it.
    pub fn root(&self) -> Vec<Entry> {
        match self {
            Guard::Open => vec![Entry::anyone(ALL)],
            Guard::Creator => vec![Entry::creator(), Entry::anyone(READ)],
            Guard::Tenant { admin, .. } => vec![Entry::digest(admin, ALL), Entry::anyone(READ)],
        }
    }

    pub fn namespace(&self) -> Vec<Entry> {
        self.with_tenant(READ)
    }

    /// Creating and deleting apply to children: they let a contender renew a queue whose counter has run out.
    pub fn definition(&self) -> Vec<Entry> {
        self.with_tenant(READ | CREATE | DELETE)
    }

    pub fn contenders(&self) -> Vec<Entry> {
        self.with_tenant(READ | WRITE | CREATE | DELETE)
    }
}

pub(crate) fn denied(path: &str) -> Problem {
    Reason::AccessDenied
        .because(format!("ZooKeeper denies access to {path}: check the credentials, and that node's ACL"))
}
