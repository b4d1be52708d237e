//! The gateway's settings. Where the specifications disagree, a setting selects the version.

use std::net::IpAddr;
use std::time::Duration;

use crate::gateway::Provisioning;

/// The settings of a [`Gateway`](super::Gateway).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GatewayConfig {
    /// The devices that the gateway serves. Default: every IMEI.
    pub provisioning: Provisioning,
    /// The retry schedule for MO messages. Default [`Retries::Backoff`].
    pub retries: Retries,
    /// The most messages that wait on one route. The default depends on `retries`.
    pub mo_capacity: Option<usize>,
    /// How long an MO message waits before it is dropped. Default 12 hours.
    pub mo_lifetime: Duration,
    /// The age limit of an MT payload. The daily sweep empties a queue that holds an older one.
    /// Default five days.
    pub mt_lifetime: Option<Duration>,
    /// The most MT payloads that wait, over all devices; more get status -6. Default 250,000.
    pub mt_capacity: usize,
    /// The addresses that may send MT messages; others get status -10. Default: any.
    pub mt_sources: Option<Vec<IpAddr>>,
    /// The time between a payload's first ring alert and its second and last one. Default 20 s.
    pub second_ring: Duration,
    /// The time after a payload in which the device's next payload causes no ring alert. Default 10
    /// s.
    pub ring_quiet_time: Duration,
    /// The most events that are kept for an observer. Default 100,000.
    pub event_capacity: usize,
}

impl Default for GatewayConfig {
    fn default() -> Self {
        Self {
            provisioning: Provisioning::default(),
            retries: Retries::default(),
            mo_capacity: None,
            mo_lifetime: Duration::from_hours(12),
            mt_lifetime: Some(Duration::from_hours(5 * 24)),
            mt_capacity: 250_000,
            mt_sources: None,
            second_ring: Duration::from_secs(20),
            ring_quiet_time: Duration::from_secs(10),
            event_capacity: 100_000,
        }
    }
}

/// The schedule on which the gateway retries an MO message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Retries {
    /// Pauses of 1, 5, 10, 20, 30, 60, 120, 240, then always 360 s; a queue of 10,000.
    #[default]
    Backoff,
    /// Attempts that last 5, 15 and 45 s in turn; a queue of 1,000.
    Cycle,
}
