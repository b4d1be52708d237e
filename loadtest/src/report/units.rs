//! Formats numbers for people to read.

use std::fmt;

/// A whole number, shown with thousands separators.
pub(crate) struct Count(pub u64);

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&indicatif::HumanCount(self.0).to_string())
    }
}

/// A time in microseconds, shown to three digits in a suitable unit.
pub(crate) struct Micros(pub u64);

impl fmt::Display for Micros {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (value, unit) = match self.0 {
            0..1000 => (self.0 as f64, "µs"),
            1000..999_500 => (self.0 as f64 / 1e3, "ms"),
            _ => (self.0 as f64 / 1e6, "s"),
        };
        f.pad(&format!("{} {unit}", Decimal(value)))
    }
}

/// A rate or a time, to three digits or to the unit, whichever is finer.
pub(super) struct Decimal(pub f64);

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scale = match self.0 {
            ..1.0 => 1000.0,
            ..10.0 => 100.0,
            ..100.0 => 10.0,
            _ => return Count(self.0.round() as u64).fmt(f),
        };
        ((self.0 * scale).round() / scale).fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn latencies_change_unit_without_a_fourth_digit() {
        let shown = [0, 999, 1000, 1234, 56_789, 999_499, 999_500, 12_000_000];
        assert_eq!(
            shown.map(|micros| Micros(micros).to_string()),
            ["0 µs", "999 µs", "1 ms", "1.23 ms", "56.8 ms", "999 ms", "1 s", "12 s"]
        );
        assert_eq!(Decimal(1_234_567.8).to_string(), "1,234,568");
    }
}
