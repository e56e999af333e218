//! The validation rules that several fields share, in CEL.

/// The pattern comes first because `duration` fails on bad text with an error that names no cure.
pub fn duration_from(least: &str) -> String {
    format!(
        "self.matches('^(0|([0-9]{{1,6}}([.][0-9]+)?(ms|s|m|h))+)$') \
         && duration(self) >= duration('{least}') && duration(self) <= duration('1h')"
    )
}
