//! Where each namespace may put a lock that it shares with Curator or Kazoo.

use std::collections::BTreeMap;

/// The interop prefixes of each namespace, and of `*`.
#[derive(Clone, Debug)]
pub struct Prefixes(BTreeMap<String, Vec<String>>);

impl Prefixes {
    /// Reads the JSON of `--interop-prefixes`.
    pub fn parse(text: &str) -> Result<Prefixes, String> {
        let map: BTreeMap<String, Vec<String>> = serde_json::from_str(text).map_err(|error| error.to_string())?;
        match map.values().flatten().find(|prefix| !prefix.starts_with('/')) {
            Some(prefix) => Err(format!("the prefix {prefix:?} must start with /")),
            None => Ok(Prefixes(map)),
        }
    }

    /// The prefixes that this namespace may use.
    pub fn of(&self, namespace: &str) -> impl Iterator<Item = &str> {
        self.0.get(namespace).into_iter().chain(self.0.get("*")).flatten().map(String::as_str)
    }

    /// Whether this namespace may put an interop lock at `path`.
    pub fn allow(&self, namespace: &str, path: &str) -> bool {
        let mut rests = self.of(namespace).filter_map(|prefix| path.strip_prefix(prefix.trim_end_matches('/')));
        rests.any(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_covers_whole_path_parts_in_its_own_namespace() {
        let prefixes = Prefixes::parse(r#"{"a": ["/legacy/a/"], "*": ["/shared"]}"#).unwrap();
        assert!(prefixes.allow("a", "/legacy/a/job") && prefixes.allow("b", "/shared/job"));
        assert!(!prefixes.allow("a", "/legacy/ab") && !prefixes.allow("b", "/legacy/a/job"));
        assert!(Prefixes::parse(r#"{"a": [""]}"#).is_err());
    }
}
