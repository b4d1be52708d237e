//! A limit on how often something may happen.

use std::time::{Duration, Instant};

/// A rate limiter. It allows a burst of `count` uses, and `count` in each `period` on average.
#[derive(Clone, Copy, Debug)]
pub struct RateLimiter {
    period: Duration,
    /// The part of the period that one use takes. It is `None` if `count` is zero.
    cost: Option<Duration>,
    /// The time at which a full burst is allowed again.
    refilled_at: Option<Instant>,
}

impl RateLimiter {
    pub fn new(count: u32, period: Duration) -> Self {
        Self { period, cost: period.checked_div(count), refilled_at: None }
    }

    pub fn allows(&mut self, now: Instant) -> bool {
        let Some(cost) = self.cost else { return false };
        let refilled_at = self.refilled_at.map_or(now, |at| at.max(now)) + cost;
        let allowed = refilled_at <= now + self.period;
        if allowed {
            self.refilled_at = Some(refilled_at);
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_allowed_and_the_allowance_refills() {
        let (start, second) = (Instant::now(), Duration::from_secs(1));
        let mut rate = RateLimiter::new(4, second);
        let mut allowed = |at| (0..10).filter(|_| rate.allows(at)).count();
        assert_eq!(allowed(start), 4);
        assert_eq!(allowed(start + second / 2), 2);
        assert_eq!(allowed(start + second * 60), 4);
        assert!(!RateLimiter::new(0, second).allows(start));
    }
}
