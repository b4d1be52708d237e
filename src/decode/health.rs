//! Benching a plugin that keeps hitting its limits.
//!
//! Errors and panics never count: they are cheap, and usually one device's doing.

use std::time::{Duration, Instant};

use crate::event::Problem;

const STRIKES: u32 = 5;
const FIRST_BENCH: Duration = Duration::from_secs(10);
const LONGEST_BENCH: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Health {
    /// Calls in a row that hit a limit.
    strikes: u32,
    bench: Option<(Instant, Problem)>,
}

impl Health {
    pub fn is_clean(&self) -> bool {
        self.strikes == 0
    }

    /// Why the plugin is not to be called now, if so.
    pub fn bench(&self, now: impl FnOnce() -> Instant) -> Option<&Problem> {
        self.bench.as_ref().filter(|(until, _)| now() < *until).map(|(_, why)| why)
    }

    pub fn pass(&mut self) {
        *self = Self::default();
    }

    /// Notes a limit that was hit. Returns why the plugin is now benched, if it is.
    pub fn strike(&mut self, limit: &str, now: Instant) -> Option<&Problem> {
        self.strikes += 1;
        let doublings = self.strikes.checked_sub(STRIKES)?;
        let rest = FIRST_BENCH.saturating_mul(2_u32.saturating_pow(doublings)).min(LONGEST_BENCH);
        let message = format!(
            "the plugin is benched for {rest:?} after hitting a limit {} times in a row ({}); \
             once it is mended, `burstline replay` decodes what it missed",
            self.strikes,
            limit.lines().next().unwrap_or_default(),
        );
        Some(&self.bench.insert((now + rest, Problem::new("plugin_benched", message))).1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bench_doubles_to_its_cap_and_one_good_call_ends_it() {
        let (mut health, now) = (Health::default(), Instant::now());
        assert!((0..4).all(|_| health.strike("fuel", now).is_none()));
        for seconds in [10, 20, 40, 80, 160, 320].into_iter().chain([600; 40]) {
            health.strike("fuel", now).unwrap();
            assert!(health.bench(|| now + Duration::from_secs(seconds - 1)).is_some());
            assert!(health.bench(|| now + Duration::from_secs(seconds)).is_none());
        }
        health.pass();
        assert!(health.strike("fuel", now).is_none());
    }
}
