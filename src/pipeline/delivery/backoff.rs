//! How long to wait after a failure.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(250);
const LONGEST: Duration = Duration::from_secs(15);

/// An exponential backoff. It holds the number of failures in a row.
#[derive(Default)]
pub struct Backoff(u32);

impl Backoff {
    /// Notes a failure, and returns how long to wait. The wait doubles each time. It has jitter, so
    /// that requests that failed together do not retry together.
    pub fn fail(&mut self) -> Duration {
        let wait = FIRST.saturating_mul(2_u32.saturating_pow(self.0)).min(LONGEST);
        self.0 = self.0.saturating_add(1);
        wait.mul_f64(rand::random_range(0.5..1.0))
    }

    pub fn reset(&mut self) {
        self.0 = 0;
    }

    pub fn has_failed(&self) -> bool {
        self.0 > 0
    }
}
