//! How a customer's plugin has been behaving: whether it is slow, and whether it is benched.
//!
//! Errors and panics never count against it: they are cheap, and usually one device's doing.

use std::time::{Duration, Instant};

use burstline_core::event::{ImeiText, Problem};
use burstline_core::time::Time;
use burstline_directip::Imei;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

const STRIKES: u32 = 5;
const FIRST_SUSPENSION: Duration = Duration::from_secs(10);
const LONGEST_SUSPENSION: Duration = Duration::from_secs(600);

/// The processor time that a customer may take of a shared worker for each message, on average.
pub const ALLOWANCE: Duration = Duration::from_micros(200);
const HIGH_DEBT: Duration = Duration::from_millis(10);
const MAX_DEBT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Health {
    /// Calls in a row that hit a limit.
    strikes: u32,
    suspension: Option<(Instant, Problem)>,
    /// Processor time taken beyond the allowance.
    debt: Duration,
    /// From when the debt is high until it is paid off.
    slow: bool,
    pub call_counts: CallCounts,
}

/// Since the plugin was loaded.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[schema(as = Tally)]
pub struct CallCounts {
    pub calls: u64,
    pub errors: u64,
    pub last_error: Option<PluginError>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct PluginError {
    pub time: Time,
    #[schema(value_type = ImeiText)]
    pub imei: Imei,
    #[serde(flatten)]
    pub problem: Problem,
}

impl Health {
    /// Whether the plugin has to keep out of other customers' way.
    pub fn is_suspect(&self) -> bool {
        self.slow || self.strikes > 0
    }

    pub fn charge(&mut self, cost: Duration) {
        self.debt = (self.debt + cost).saturating_sub(ALLOWANCE).min(MAX_DEBT);
        self.slow = self.debt > if self.slow { Duration::ZERO } else { HIGH_DEBT };
    }

    /// Why the plugin is not to be called now, if so.
    pub fn suspension(&self, now: impl FnOnce() -> Instant) -> Option<&Problem> {
        self.suspension.as_ref().filter(|(until, _)| now() < *until).map(|(_, why)| why)
    }

    pub fn pass(&mut self) {
        (self.strikes, self.suspension) = (0, None);
    }

    /// Notes a limit that was hit. Returns why the plugin is now benched, if it is.
    pub fn strike(&mut self, limit: &str, now: Instant) -> Option<&Problem> {
        self.strikes += 1;
        let doublings = self.strikes.checked_sub(STRIKES)?;
        let rest = FIRST_SUSPENSION
            .saturating_mul(2_u32.saturating_pow(doublings))
            .min(LONGEST_SUSPENSION);
        let message = format!(
            "the plugin is suspended for {rest:?} because it hit a limit {} times in a row ({}); \
             after you fix it, `burstline replay` decodes the messages that it missed",
            self.strikes,
            limit.lines().next().unwrap_or_default(),
        );
        Some(&self.suspension.insert((now + rest, Problem::new("plugin_benched", message))).1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_suspension_doubles_to_its_cap_and_one_good_call_ends_it() {
        let (mut health, now) = (Health::default(), Instant::now());
        assert!((0..4).all(|_| health.strike("fuel", now).is_none()));
        for seconds in [10, 20, 40, 80, 160, 320].into_iter().chain([600; 40]) {
            health.strike("fuel", now).unwrap();
            assert!(health.suspension(|| now + Duration::from_secs(seconds - 1)).is_some());
            assert!(health.suspension(|| now + Duration::from_secs(seconds)).is_none());
        }
        health.pass();
        assert!(health.strike("fuel", now).is_none());
    }

    #[test]
    fn a_slow_call_is_paid_off_in_full() {
        let mut health = Health::default();
        health.charge(Duration::from_secs(1));
        let quick_calls =
            std::iter::from_fn(|| health.is_suspect().then(|| health.charge(Duration::ZERO)));
        assert_eq!(quick_calls.count(), 4999);
    }
}
