//! Finds the highest rate at which a server's p99 latency stays within a limit.
//!
//! Each step is an open-loop run. The rate doubles until a step fails, and the gap between the
//! best pass and the lowest failure is then halved until it is small.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use crate::load::{LoadConfig, Until};
use crate::report::{Count, Limit, Micros, Report};

/// The search's resolution. It ends when the lowest failing rate is within this factor of the
/// highest passing rate.
const RESOLUTION: f64 = 1.05;

/// A search in progress. The caller runs each [`next_load`](Self::next_load) and hands its report
/// to [`record`](Self::record).
#[derive(Clone, Debug, Serialize)]
pub struct Sweep {
    /// The limit on the p99 latency.
    pub p99_us: u64,
    /// The highest rate that met the limit with no failure.
    pub best_rate: Option<u64>,
    /// The generator's limit, if it limited the lowest rate that failed.
    pub generator_limit: Option<Limit>,
    /// Every run so far.
    pub steps: Vec<Step>,
    #[serde(skip)]
    load: LoadConfig,
    #[serde(skip)]
    search: Search,
}

/// One run of a [`Sweep`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Step {
    /// Whether every message was confirmed and the p99 was within the limit.
    pub held: bool,
    /// The run's report.
    #[serde(flatten)]
    pub report: Report,
}

impl Sweep {
    /// Tries rates from `first` up to `max` on `load`, each for `step`.
    pub fn new(load: LoadConfig, p99: Duration, step: Duration, first: u64, max: u64) -> Self {
        Self {
            p99_us: p99.as_micros().try_into().unwrap_or(u64::MAX),
            best_rate: None,
            generator_limit: None,
            steps: Vec::new(),
            // A step that is further behind than this has failed, and need not finish.
            load: LoadConfig {
                until: Until::Elapsed(step),
                catch_up: p99.max(Duration::from_secs(1)),
                ..load
            },
            search: Search { next: Some(first.min(max)), passed: 0, failed: None, max },
        }
    }

    /// The config of the next run, or `None` when the search is over.
    pub fn next_load(&self) -> Option<LoadConfig> {
        let mut load = self.load.clone();
        load.rate = Some(self.search.next? as f64);
        // With one seed, steps that overlap in a second would send duplicates, which are cheaper
        // for a server.
        load.fleet.seed = load.fleet.seed.wrapping_add(self.steps.len() as u64);
        Some(load)
    }

    /// Takes the result of the last [`next_load`](Self::next_load).
    pub fn record(&mut self, report: Report) -> &Step {
        let held = report.is_clean() && report.latency_us.p99 <= self.p99_us;
        if held {
            self.best_rate = self.search.next;
        } else {
            self.generator_limit = report.generator.limit;
        }
        self.search.record(held);
        if report.confirmed == 0 && self.best_rate.is_none() {
            // The server is down or uses another protocol, so a lower rate would fail too.
            self.search.next = None;
        }
        self.steps.push_mut(Step { held, report })
    }
}

impl fmt::Display for Sweep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let p99 = Micros(self.p99_us);
        let Some(rate) = self.best_rate else {
            return writeln!(f, "No rate held a p99 of {p99} with every message confirmed.");
        };
        writeln!(f, "Highest rate that held a p99 of {p99}: {} a second.", Count(rate))?;
        if self.search.failed.is_none() {
            writeln!(f, "No higher rate was tried.")?;
        }
        self.generator_limit.map_or(Ok(()), |limit| writeln!(f, "{limit}"))
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Report { rate, latency_us, failures, unsent, .. } = &self.report;
        let rate = Count(rate.unwrap_or_default() as u64);
        let (p50, p99) = (Micros(latency_us.p50), Micros(latency_us.p99));
        write!(f, "{rate:>9} a second   p50 {p50:>7}   p99 {p99:>7}   ")?;
        match failures.iter().max_by_key(|(_, count)| **count) {
            Some((reason, _)) => write!(f, "{} failed: {reason}", Count(self.report.failed)),
            None if self.held => f.write_str("held"),
            None if *unsent > 0 => f.write_str("fell behind"),
            None => f.write_str("too slow"),
        }
    }
}

#[derive(Clone, Debug)]
struct Search {
    next: Option<u64>,
    /// The highest rate that passed, or 0.
    passed: u64,
    /// The lowest rate that failed.
    failed: Option<u64>,
    max: u64,
}

impl Search {
    fn record(&mut self, held: bool) {
        let Some(rate) = self.next else { return };
        if held {
            self.passed = rate;
        } else {
            self.failed = Some(rate);
        }
        let next = match self.failed {
            None => Some(rate.saturating_mul(2).min(self.max)),
            Some(failed) if failed as f64 <= self.passed as f64 * RESOLUTION => None,
            Some(failed) => Some(self.passed.midpoint(failed)),
        };
        self.next = next.filter(|&next| next > self.passed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The best rate found on a server that holds up to `capacity`, and the steps taken.
    fn search(capacity: u64) -> (u64, u32) {
        let mut search = Search { next: Some(100), passed: 0, failed: None, max: 50_000 };
        let mut steps = 0;
        while let Some(rate) = search.next {
            search.record(rate <= capacity);
            steps += 1;
        }
        (search.passed, steps)
    }

    #[test]
    fn the_search_ends_within_five_percent_below_the_capacity() {
        for capacity in [1, 7, 99, 100, 101, 12_345, 49_999] {
            let (best, steps) = search(capacity);
            assert!(best <= capacity && best as f64 * RESOLUTION >= capacity as f64, "{capacity}");
            assert!(steps <= 15);
        }
    }

    #[test]
    fn the_search_ends_at_either_bound() {
        assert_eq!(search(0).0, 0);
        assert_eq!(search(u64::MAX).0, 50_000);
    }
}
