//! Writing a command line.

use std::fmt::Display;

/// A flag and its value are one word, so that no value can be taken for a flag.
pub struct Words(pub Vec<String>);

impl Words {
    pub fn switch(&mut self, flag: &str, is_on: bool) {
        self.0.extend(is_on.then(|| flag.to_owned()));
    }

    pub fn value(&mut self, flag: &str, value: impl Display) {
        self.0.push(format!("{flag}={value}"));
    }

    /// The flag once for each value, and so not at all for `None`.
    pub fn values(&mut self, flag: &str, values: impl IntoIterator<Item: Display>) {
        values.into_iter().for_each(|value| self.value(flag, value));
    }
}

/// The value that a word gives to this flag.
pub fn value_of<'a>(flag: &str, word: &'a str) -> Option<&'a str> {
    word.strip_prefix(flag)?.strip_prefix('=')
}
