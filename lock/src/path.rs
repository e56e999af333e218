//! Where a lock's znodes are.

use std::fmt::{self, Write};

use aws_lc_rs::digest::{SHA256, digest};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::node::NodeId;
use crate::{Problem, Reason};

/// The znode under which all of zklock's own are.
pub const ROOT: &str = "/zklock";
const RENEWAL: &str = "renewal-";

/// The znode of a lock's definition, under which all else of that lock lives.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LockPath(String);

impl LockPath {
    /// Fails unless both names pass [`check_name`].
    pub fn new(namespace: &str, name: &str) -> Result<LockPath, Problem> {
        check_name("namespace", namespace)?;
        check_name("lock name", name)?;
        Ok(LockPath(format!("{ROOT}/{namespace}/{name}")))
    }

    /// The definition's znode.
    pub fn definition(&self) -> &str {
        &self.0
    }

    /// The lock's name.
    pub fn name(&self) -> &str {
        base(&self.0)
    }

    /// The lock's namespace.
    pub fn namespace(&self) -> &str {
        base(parent(&self.0))
    }

    /// The directory of the keyless contenders.
    pub fn queue(&self) -> String {
        format!("{}/queue", self.0)
    }

    /// The directory that has a directory of contenders for each key in use.
    pub fn keys(&self) -> String {
        format!("{}/keys", self.0)
    }

    /// The directory of the holders' marks.
    pub fn marks(&self) -> String {
        format!("{}/marks", self.0)
    }

    /// The [renewal node](crate::takeover) of the holder with this id.
    pub fn renewal(&self, holder: NodeId) -> String {
        format!("{}/{RENEWAL}{}", self.0, holder.hex())
    }

    /// 28 bits that tell this lock's nodes from those of another lock on the same interop path.
    pub fn fingerprint(&self) -> u32 {
        let hash = digest(&SHA256, self.0.as_bytes());
        hash.as_ref()[..4].iter().fold(0, |bits, byte| bits << 8 | u32::from(*byte)) >> 4
    }
}

impl fmt::Display for LockPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.namespace(), self.name())
    }
}

/// A path without its last part.
pub fn parent(path: &str) -> &str {
    path.rsplit_once('/').map(|(parent, _)| parent).filter(|parent| !parent.is_empty()).unwrap_or("/")
}

/// A path's last part.
pub fn base(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// Whether this ephemeral node is a [renewal node](LockPath::renewal).
pub fn is_renewal(path: &str) -> bool {
    base(path).starts_with(RENEWAL)
}

/// Names are those of Kubernetes label values, and so are safe as znode names.
pub fn check_name(what: &str, name: &str) -> Result<(), Problem> {
    let ends = |c: Option<char>| c.is_some_and(|c| c.is_ascii_alphanumeric());
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    if name.len() <= 63 && plain && ends(name.chars().next()) && ends(name.chars().last()) {
        return Ok(());
    }
    let shown: String = name.chars().take(80).collect();
    Err(Reason::InvalidRequest.because(format!(
        "the {what} {shown:?} is not valid: use 1 to 63 letters, digits, '-', '_' or '.', with a letter or digit at each end"
    )))
}

/// A key's znode name. Distinct keys get distinct names, of at most 65 ASCII characters.
///
/// Long keys are hashed, because closing a session lists all its nodes in one transaction of at most 1 MiB.
pub fn encode_key(key: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    let plain = utf8_percent_encode(key, ESCAPED).to_string();
    if (1..=64).contains(&plain.len()) {
        return plain;
    }
    digest(&SHA256, key.as_bytes()).as_ref().iter().fold(String::from("="), |mut name, byte| {
        let _ = write!(name, "{byte:02x}");
        name
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn stored_key_names_never_change() {
        assert_eq!(encode_key("42"), "42");
        assert_eq!(encode_key("a/b"), "a%2Fb");
        assert_eq!(encode_key(".."), "%2E%2E");
        assert_eq!(encode_key(""), "=e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855");
    }

    proptest! {
        #[test]
        fn any_key_is_one_short_plain_segment(key in any::<String>()) {
            let name = encode_key(&key);
            prop_assert!((1..=65).contains(&name.len()));
            prop_assert!(name.chars().all(|c| c.is_ascii_alphanumeric() || "-_%=".contains(c)));
        }

        #[test]
        fn keys_do_not_collide(stem in ".{0,40}", a in "[%2F/.=aA]{0,3}", b in "[%2F/.=aA]{0,3}") {
            prop_assert_eq!(encode_key(&format!("{stem}{a}")) == encode_key(&format!("{stem}{b}")), a == b);
        }

        #[test]
        fn an_accepted_name_stays_inside_its_namespace(name in "[a./\\x00é-]{0,5}") {
            if let Ok(path) = LockPath::new("ns", &name) {
                prop_assert_eq!((path.namespace(), path.name()), ("ns", name.as_str()));
                prop_assert!(name.is_ascii() && name != ".." && !name.contains('\0'));
            }
        }
    }
}
