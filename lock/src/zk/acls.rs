//! ACLs in the client's types, and directories that take their parent's.

use zookeeper_client::{Acl, Acls, AuthId, Client, CreateMode, Error, Permission};

use super::errors::found;
use crate::acl::{Entry, READ};
use crate::path::parent;

/// In the order of their bits.
const PERMISSIONS: [Permission; 5] =
    [Permission::READ, Permission::WRITE, Permission::CREATE, Permission::DELETE, Permission::ADMIN];

pub fn to_client(entries: &[Entry]) -> Vec<Acl> {
    let convert = |entry: &Entry| {
        let set = PERMISSIONS.into_iter().enumerate().filter(|(bit, _)| entry.perms >> bit & 1 == 1);
        let permission = set.fold(Permission::NONE, |all, (_, one)| all | one);
        Acl::new(permission, AuthId::new(&entry.scheme, &entry.id))
    };
    entries.iter().map(convert).collect()
}

/// Makes a persistent node, unless there is one.
pub async fn ensure(client: &Client, path: &str, acl: &[Entry]) -> Result<(), Error> {
    match client.create(path, &[], &CreateMode::Persistent.with_acls(Acls::new(&to_client(acl)))).await {
        Ok(_) | Err(Error::NodeExists) => Ok(()),
        Err(error) => Err(error),
    }
}

/// Makes `dir` if it is missing, and returns the ACL that a child of it should copy.
///
/// What it makes is persistent, because a Kazoo lock fails for good once a container parent has been swept.
pub async fn prepare(client: &Client, dir: &str) -> Result<Vec<Entry>, Error> {
    let (mut missing, mut path) = (Vec::new(), dir);
    let acl = loop {
        match found(client.get_acl(path).await)? {
            Some((acl, _)) => break copy(&acl),
            None if path == "/" => return Err(Error::NoNode),
            None => missing.push(path),
        }
        path = parent(path);
    };
    for path in missing.into_iter().rev() {
        ensure(client, path, &acl).await?;
    }
    Ok(acl)
}

/// The server hides digests from a client without the admin right, and such entries cannot be copied. The node then
/// belongs to its creator, and all may read it, as other contenders must.
fn copy(acl: &[Acl]) -> Vec<Entry> {
    let convert = |acl: &Acl| {
        let set = PERMISSIONS.into_iter().enumerate().filter(|(_, one)| acl.permission().has(*one));
        Entry { scheme: acl.scheme().into(), id: acl.id().into(), perms: set.map(|(bit, _)| 1 << bit).sum() }
    };
    let (hidden, mut entries): (Vec<_>, Vec<_>) =
        acl.iter().map(convert).partition(|entry| entry.scheme == "digest" && entry.id.ends_with(":x"));
    if !hidden.is_empty() {
        entries.push(Entry::anyone(READ));
        if !entries.iter().any(|entry| entry.scheme == "world" && entry.perms != READ) {
            entries.push(Entry::creator());
        }
    }
    entries
}
