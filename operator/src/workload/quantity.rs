//! Kubernetes quantities, as whole thousandths of a core or of a byte, which is the precision that admission compares.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub type Quantity = i128;

pub const UNIT: Quantity = 1000;
pub const MEBIBYTE: Quantity = UNIT << 20;
/// Kubernetes caps quantities here too.
const LARGEST: Quantity = i64::MAX as Quantity * UNIT;

/// Reads a string or a number, rounding up. `None` for anything else, and for a negative quantity.
pub fn read(value: &Value) -> Option<Quantity> {
    match value {
        Value::String(text) => parse(text),
        Value::Number(number) => parse(&number.to_string()),
        _ => None,
    }
}

pub fn parse(text: &str) -> Option<Quantity> {
    let text = text.trim();
    let text = text.strip_prefix('+').unwrap_or(text);
    let (number, suffix) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let (power_of_two, power_of_ten) = powers(suffix)?;

    let scaled = digits.saturating_mul(1 << power_of_two);
    let exponent = i32::from(power_of_ten) + 3 - i32::try_from(fraction.len()).ok()?;
    let factor = 10_u128.saturating_pow(exponent.unsigned_abs());
    let thousandths = if exponent < 0 { scaled.div_ceil(factor) } else { scaled.saturating_mul(factor) };
    Some(Quantity::try_from(thousandths).unwrap_or(LARGEST).min(LARGEST))
}

/// What a suffix multiplies by, as a power of two and a power of ten.
fn powers(suffix: &str) -> Option<(u32, i16)> {
    const BINARY: [&str; 6] = ["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];
    const DECIMAL: [&str; 10] = ["n", "u", "m", "", "k", "M", "G", "T", "P", "E"];
    if let Some(index) = BINARY.iter().position(|known| *known == suffix) {
        Some((10 * (index as u32 + 1), 0))
    } else if let Some(index) = DECIMAL.iter().position(|known| *known == suffix) {
        Some((0, 3 * index as i16 - 9))
    } else {
        Some((0, suffix.strip_prefix(['e', 'E'])?.parse().ok()?))
    }
}

pub fn format(quantity: Quantity) -> String {
    if quantity % UNIT != 0 {
        format!("{quantity}m")
    } else if quantity != 0 && quantity % MEBIBYTE == 0 {
        format!("{}Mi", quantity / MEBIBYTE)
    } else {
        (quantity / UNIT).to_string()
    }
}

/// Quantities as they were written, by the names of their resources.
pub type List = BTreeMap<String, Value>;

pub fn in_list(list: &List, name: &str) -> Option<Quantity> {
    read(list.get(name)?)
}

/// A `resources` field. It is the one part of a pod that is changed and written back, so it keeps its other fields.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Resources {
    #[serde(default, skip_serializing_if = "List::is_empty")]
    pub requests: List,
    #[serde(default, skip_serializing_if = "List::is_empty")]
    pub limits: List,
    #[serde(flatten)]
    others: Map<String, Value>,
}

/// A request and a limit of one resource. Absent differs from zero, since only what is absent is given a default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Amounts {
    pub request: Option<Quantity>,
    pub limit: Option<Quantity>,
}

impl Amounts {
    /// What a `resources` field says.
    pub fn written(resources: &Resources, name: &str) -> Amounts {
        Amounts { request: in_list(&resources.requests, name), limit: in_list(&resources.limits, name) }
    }

    /// What a container's `resources` field means: a limit stands in for an absent request.
    pub fn of_container(resources: &Resources, name: &str) -> Amounts {
        let written = Amounts::written(resources, name);
        Amounts { request: written.request.or(written.limit), ..written }
    }

    /// Makes a `resources` field say this.
    pub fn write(self, resources: &mut Resources, name: &str) {
        for (list, quantity) in [(&mut resources.requests, self.request), (&mut resources.limits, self.limit)] {
            match quantity {
                Some(quantity) => list.insert(name.into(), format(quantity).into()),
                None => list.remove(name),
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    #[test]
    fn every_spelling_is_read() {
        for (value, thousandths) in [
            (json!("100m"), 100),
            (json!(0.25), 250),
            (json!(2), 2000),
            (json!("+.5"), 500),
            (json!("1n"), 1),
            (json!("0"), 0),
            (json!("1.5Gi"), 1536 * MEBIBYTE),
            (json!("0.1Gi"), 107_374_182_400),
            (json!("129M"), 129_000_000 * UNIT),
            (json!("129e6"), 129_000_000 * UNIT),
            (json!("1E"), 10_i128.pow(18) * UNIT),
            (json!("1e999"), LARGEST),
        ] {
            assert_eq!(read(&value), Some(thousandths), "{value}");
        }
        for value in [json!(""), json!("Mi"), json!("-1"), json!("1.2.3"), json!("64MB"), json!("64 Mi"), json!(true)] {
            assert_eq!(read(&value), None, "{value}");
        }
    }

    proptest! {
        #[test]
        fn what_is_written_is_read_back(count in 0..100_000_i128, unit in prop::sample::select(vec![1, UNIT, MEBIBYTE])) {
            prop_assert_eq!(parse(&format(count * unit)), Some(count * unit));
        }
    }
}
