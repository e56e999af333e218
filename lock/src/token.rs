use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Problem, Reason};

/// A fencing token. In JSON it is a decimal string, since it does not fit a double.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(pub i64);

impl Token {
    /// Shown for a node that we may not read. No grant has it.
    pub const UNKNOWN: Token = Token(0);
}

/// When, and in which transaction, the root znode was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch {
    /// On the servers' clock, in milliseconds since 1970.
    pub ctime_ms: i64,
    /// The transaction's id.
    pub czxid: i64,
}

const START_OF_2026: i64 = 1_767_225_600;

impl Epoch {
    /// The token of the node that transaction `czxid` made.
    ///
    /// A zxid's upper half counts leader elections, so each election weighs as much as one second of the root's
    /// birth date. A root made after a loss of data therefore starts above all older tokens, provided that the
    /// old root saw fewer elections than seconds.
    pub fn token(self, czxid: i64) -> Token {
        let seconds = (self.ctime_ms / 1000 - START_OF_2026).clamp(1, i32::MAX.into());
        Token((seconds << 32).saturating_add(czxid - self.czxid))
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Token {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Token, Problem> {
        let refusal = |_| Reason::InvalidRequest.because("a token is a string of decimal digits, as a grant gave it");
        text.parse().map(Token).map_err(refusal)
    }
}

impl Serialize for Token {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Token {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Token, D::Error> {
        String::deserialize(from)?.parse().map_err(|problem: Problem| serde::de::Error::custom(problem.message))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_root_outranks_a_busy_old_one() {
        let old = Epoch { ctime_ms: 1_800_000_000_000, czxid: 0x1_0000_0002 };
        let new = Epoch { ctime_ms: old.ctime_ms + 10_000, czxid: 2 };
        assert!(new.token(3) > old.token(0x9_ffff_ffff));
        assert!(old.token(0x2_0000_0001) > old.token(0x1_ffff_ffff));
    }

    #[test]
    fn a_token_is_stored_as_the_root_s_age_and_the_distance_from_it() {
        let token = Epoch { ctime_ms: (START_OF_2026 + 3) * 1000 + 999, czxid: 10 }.token(15);
        assert_eq!(serde_json::to_string(&token).unwrap(), r#""12884901893""#);
        assert_eq!(serde_json::from_str::<Token>(r#""12884901893""#).unwrap(), token);
    }
}
