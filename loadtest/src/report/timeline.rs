//! A run cut into equal intervals, in bounded memory however long it lasts.
//!
//! Intervals start a tenth of a second long. Whenever there are [`MAX_INTERVALS`] of them,
//! neighbours are merged and the length doubles.

use std::mem;
use std::time::Duration;

use super::{Distribution, Latency};

const FIRST_LENGTH: Duration = Duration::from_millis(100);
const MAX_INTERVALS: usize = 240;

/// The messages that ended in one interval of a run.
#[derive(Clone, Debug)]
pub(crate) struct Interval {
    pub(super) start: Duration,
    pub(super) length: Duration,
    pub(super) confirmed: u64,
    pub(super) failed: u64,
    pub(super) latency: Latency,
    /// Each latency in microseconds with its count: far smaller than a histogram.
    pub(super) samples: Vec<(u64, u64)>,
}

impl Interval {
    fn new(start: Duration, length: Duration, latency: &Distribution, failed: u64) -> Self {
        let samples =
            latency.0.iter_recorded().map(|v| (v.value_iterated_to(), v.count_at_value()));
        Self {
            start,
            length,
            confirmed: latency.0.len(),
            failed,
            latency: latency.summary(),
            samples: samples.collect(),
        }
    }

    fn merged(parts: &[Self]) -> Self {
        let mut latency = Distribution::default();
        for &(micros, count) in parts.iter().flat_map(|part| &part.samples) {
            latency.add(micros, count);
        }
        let length = parts.iter().map(|part| part.length).sum();
        Self::new(parts[0].start, length, &latency, parts.iter().map(|part| part.failed).sum())
    }
}

pub(crate) struct Timeline {
    closed: Vec<Interval>,
    /// The start of the open interval. The fields below also describe that interval.
    start: Duration,
    length: Duration,
    latency: Distribution,
    failed: u64,
}

impl Default for Timeline {
    fn default() -> Self {
        Self {
            closed: Vec::new(),
            start: Duration::ZERO,
            length: FIRST_LENGTH,
            latency: Distribution::default(),
            failed: 0,
        }
    }
}

impl Timeline {
    pub(crate) fn confirmed(&mut self, at: Duration, latency: Duration) {
        self.advance(at);
        self.latency.record(latency);
    }

    pub(crate) fn failed(&mut self, at: Duration) {
        self.advance(at);
        self.failed += 1;
    }

    pub(crate) fn close(mut self, at: Duration) -> Vec<Interval> {
        self.advance(at);
        let rest = at.saturating_sub(self.start);
        self.closed.push(Interval::new(self.start, rest, &self.latency, self.failed));
        // The rate of a very short interval is noise, so merge a short last one with its neighbour.
        if rest < self.length / 2 {
            let tail = self.closed.split_off(self.closed.len().saturating_sub(2));
            self.closed.push(Interval::merged(&tail));
        }
        self.closed
    }

    fn advance(&mut self, now: Duration) {
        while now >= self.start + self.length {
            let failed = mem::take(&mut self.failed);
            self.closed.push(Interval::new(self.start, self.length, &self.latency, failed));
            self.latency.0.reset();
            self.start += self.length;
            if self.closed.len() == MAX_INTERVALS {
                self.closed = self.closed.chunks(2).map(Interval::merged).collect();
                self.length *= 2;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_run_keeps_every_message_in_a_bounded_number_of_intervals() {
        let mut timeline = Timeline::default();
        for minute in 0..600 {
            timeline.confirmed(Duration::from_mins(minute), Duration::from_micros(minute + 1));
            timeline.failed(Duration::from_mins(minute));
        }
        let intervals = timeline.close(Duration::from_hours(10));

        assert!((MAX_INTERVALS / 2..=MAX_INTERVALS).contains(&intervals.len()));
        assert!(intervals.windows(2).all(|pair| pair[0].start + pair[0].length == pair[1].start));
        assert_eq!(intervals.iter().map(|i| i.length).sum::<Duration>(), Duration::from_hours(10));
        assert_eq!(intervals.iter().map(|i| i.confirmed).sum::<u64>(), 600);
        assert_eq!(intervals.iter().map(|i| i.failed).sum::<u64>(), 600);
        assert_eq!(intervals.last().unwrap().latency.max, 600);
    }
}
