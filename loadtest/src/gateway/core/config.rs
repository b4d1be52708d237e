//! The gateway's settings. Where the specifications disagree, each version can be had.

use std::net::IpAddr;
use std::time::Duration;

use crate::gateway::Provisioning;

/// Describes a [`Gateway`](super::Gateway).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GatewayConfig {
    /// Default: every IMEI.
    pub provisioning: Provisioning,
    /// Default [`Retries::Backoff`].
    pub retries: Retries,
    /// The most messages that wait on one route. By default the number that goes with `retries`.
    pub mo_capacity: Option<usize>,
    /// How long an MO message waits. Default 12 hours.
    pub mo_lifetime: Duration,
    /// The age past which an MT payload has its whole queue swept. Default five days.
    pub mt_lifetime: Option<Duration>,
    /// The most MT payloads that wait, over all devices; more get status -6. Default 250,000.
    pub mt_capacity: usize,
    /// The addresses that may send MT messages; others get status -10. Default: any.
    pub mt_sources: Option<Vec<IpAddr>>,
    /// From a payload's ring alert to the second and last one. Default 20 s.
    pub second_ring: Duration,
    /// A payload that comes sooner than this after the device's last rings nobody. Default 10 s.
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

/// When the gateway tries again to deliver an MO message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Retries {
    /// Pauses of 1, 5, 10, 20, 30, 60, 120, 240, then always 360 s; 10,000 messages wait.
    #[default]
    Backoff,
    /// Attempts that last 5, 15 and 45 s in turn; 1,000 messages wait.
    Cycle,
}
