//! Finds the paths at which two JSON values differ.

use std::collections::BTreeSet;

use burstline_core::text::{one_line, shorten};
use burstline_core::time::Time;
use serde_json::Value;

/// Numbers this close, relative to their size, count as equal in an expectation.
const TOLERANCE: f64 = 1e-9;

/// A path at which two JSON values differ, with both values as text.
#[derive(Debug, PartialEq)]
pub struct Difference {
    pub path: String,
    pub left: String,
    pub right: String,
}

/// Returns every difference.
pub fn whole(path: &str, left: &Value, right: &Value) -> Vec<Difference> {
    walk(path, Some(left), Some(right), false)
}

/// Compares only the keys that `expected` has. A key that it leaves out may have any value.
pub fn against_expectation(path: &str, expected: &Value, actual: &Value) -> Vec<Difference> {
    walk(path, Some(expected), Some(actual), true)
}

fn walk(path: &str, left: Option<&Value>, right: Option<&Value>, lenient: bool) -> Vec<Difference> {
    match (left, right) {
        (Some(Value::Object(left)), Some(Value::Object(right))) => {
            let keys: BTreeSet<_> = left.keys().chain(right.keys().filter(|_| !lenient)).collect();
            keys.into_iter()
                .flat_map(|key| {
                    walk(&format!("{path}.{key}"), left.get(key), right.get(key), lenient)
                })
                .collect()
        }
        (Some(Value::Array(left)), Some(Value::Array(right))) => (0..left.len().max(right.len()))
            .flat_map(|index| {
                walk(&format!("{path}[{index}]"), left.get(index), right.get(index), lenient)
            })
            .collect(),
        (Some(Value::Number(left)), Some(Value::Number(right)))
            if lenient
                && (left.is_f64() || right.is_f64())
                && left
                    .as_f64()
                    .zip(right.as_f64())
                    .is_some_and(|(a, b)| (a - b).abs() <= TOLERANCE * a.abs().max(b.abs())) =>
        {
            Vec::new()
        }
        (Some(Value::String(left)), Some(Value::String(right)))
            if lenient && is_same_time(left, right) =>
        {
            Vec::new()
        }
        _ if left == right => Vec::new(),
        _ => {
            let show = |value: Option<&Value>| {
                value.map_or("nothing".to_owned(), |value| {
                    one_line(&shorten(&value.to_string(), 300))
                })
            };
            vec![Difference { path: one_line(path), left: show(left), right: show(right) }]
        }
    }
}

/// Whether `actual` is a time with its offset, and `expected` is that moment in any spelling.
fn is_same_time(expected: &str, actual: &str) -> bool {
    expected.parse::<Time>().is_ok_and(|time| actual.parse().ok() == Some(time.timestamp()))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_expected_time_may_have_any_offset() {
        let differences = |expected: &str| {
            against_expectation("t", &json!(expected), &json!("1970-01-01T00:00:05Z"))
        };
        assert_eq!(differences("1970-01-01T01:00:05+01:00"), []);
        assert_eq!(differences("1970-01-01T00:00:05.000Z"), []);
        assert_eq!(differences("1970-01-01T00:00:05+01:00").len(), 1);
    }

    #[test]
    fn an_expectation_may_leave_out_keys_and_not_items() {
        let actual = json!([{ "a": 0.1 + 0.2, "b": 2.0, "c": 3 }, 4]);
        let paths =
            |found: Vec<Difference>| found.into_iter().map(|one| one.path).collect::<Vec<_>>();
        let expected = json!([{ "a": 0.3, "b": 2, "d": 1 }]);
        assert_eq!(paths(against_expectation("r", &expected, &actual)), ["r[0].d", "r[1]"]);
        assert_eq!(
            paths(whole("r", &expected, &actual)),
            ["r[0].a", "r[0].b", "r[0].c", "r[0].d", "r[1]"]
        );
    }
}
