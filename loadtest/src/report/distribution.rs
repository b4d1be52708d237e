//! A histogram of durations, in microseconds.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

/// The longest duration that is recorded. Longer ones count as this, which limits the histogram's
/// size.
const LONGEST: Duration = Duration::from_hours(24);

/// Percentiles in microseconds. All are 0 when nothing was confirmed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Latency {
    /// The lowest latency.
    pub min: u64,
    /// The median.
    pub p50: u64,
    /// The 90th percentile.
    pub p90: u64,
    /// The 99th percentile.
    pub p99: u64,
    /// The 99.9th percentile.
    pub p999: u64,
    /// The highest latency.
    pub max: u64,
}

impl Latency {
    pub(super) fn columns(&self) -> [(&'static str, u64); 6] {
        let Self { min, p50, p90, p99, p999, max } = *self;
        [("min", min), ("p50", p50), ("p90", p90), ("p99", p99), ("p99.9", p999), ("max", max)]
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Distribution(pub(super) Histogram<u64>);

impl Default for Distribution {
    fn default() -> Self {
        Self(Histogram::new(3).expect("three significant digits are supported"))
    }
}

impl Distribution {
    pub(crate) fn record(&mut self, duration: Duration) {
        self.add(duration.min(LONGEST).as_micros() as u64, 1);
    }

    pub(super) fn add(&mut self, value: u64, count: u64) {
        self.0.record_n(value, count).expect("the histogram grows to fit");
    }

    /// The value at a quantile from 0 to 1.
    pub(crate) fn at(&self, quantile: f64) -> u64 {
        if self.0.is_empty() { 0 } else { self.0.value_at_quantile(quantile) }
    }

    pub(crate) fn summary(&self) -> Latency {
        let [min, p50, p90, p99, p999, max] = [0.0, 0.5, 0.9, 0.99, 0.999, 1.0].map(|q| self.at(q));
        Latency { min, p50, p90, p99, p999, max }
    }
}
