//! The options that describe a fleet.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use burstline_loadtest::Share;
use burstline_loadtest::fleet::{FleetConfig, Payloads};

use super::replay;

#[derive(clap::Args)]
#[command(next_help_heading = "Fleet")]
pub(super) struct FleetArgs {
    /// The number of devices.
    #[arg(long, value_name = "N", default_value_t = FleetConfig::default().devices)]
    devices: u32,
    /// The random seed. The same seed gives the same devices and faults [default: random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// The first digits of every IMEI.
    #[arg(long, value_name = "DIGITS", default_value_t = FleetConfig::default().imei_prefix)]
    imei_prefix: String,
    /// Every device's first MOMSN [default: random for each device]
    #[arg(long, value_name = "N")]
    first_momsn: Option<u16>,
    /// Simulated time between a device's reports, or a range to draw it from.
    #[arg(long, value_name = "TIME", default_value = "10m-60m", value_parser = periods)]
    period: RangeInclusive<Duration>,
    /// `openmetbuoy`, `openmetbuoy-mix`, or random bytes of a size such as `50` or `10-340`.
    #[arg(long, value_name = "KIND", default_value = "openmetbuoy", value_parser = payloads)]
    payload: Payloads,
    /// Take payloads and locations from these files of DirectIP frames.
    #[arg(long, value_name = "FILE", num_args = 1.., conflicts_with = "payload")]
    pub replay: Vec<PathBuf>,
    /// The fraction of sessions with no payload, such as `5%` or `0.05`.
    #[arg(long, value_name = "SHARE", default_value = "0")]
    mailbox_checks: Share,
    /// The fraction of sessions that fail on the radio link.
    #[arg(long, value_name = "SHARE", default_value = "0")]
    failed_sessions: Share,
    /// The fraction of sessions with no location.
    #[arg(long, value_name = "SHARE", default_value = "0")]
    missing_locations: Share,
}

impl FleetArgs {
    /// Builds the fleet's config. Fails only if a file to replay is unreadable or invalid.
    pub(super) fn config(&self, default_seed: u64) -> anyhow::Result<FleetConfig> {
        let mut config = FleetConfig::default();
        config.devices = self.devices;
        config.seed = self.seed.unwrap_or(default_seed);
        config.imei_prefix = self.imei_prefix.clone();
        config.first_momsn = self.first_momsn;
        config.period = self.period.clone();
        config.payloads = match self.replay.as_slice() {
            [] => self.payload.clone(),
            paths => Payloads::Replay(replay::read(paths)?.into()),
        };
        config.mailbox_checks = self.mailbox_checks;
        config.failed_sessions = self.failed_sessions;
        config.missing_locations = self.missing_locations;
        Ok(config)
    }
}

fn periods(text: &str) -> Result<RangeInclusive<Duration>, String> {
    range(text, humantime::parse_duration)
}

fn payloads(text: &str) -> Result<Payloads, &'static str> {
    match text {
        "openmetbuoy" => Ok(Payloads::OpenMetBuoy),
        "openmetbuoy-mix" => Ok(Payloads::OpenMetBuoyMix),
        sizes => range(sizes, str::parse).map(Payloads::Random).map_err(|_| {
            "use `openmetbuoy`, `openmetbuoy-mix`, a size such as 50, or a range such as 10-340"
        }),
    }
}

/// Reads `A`, `A-B` or `A..B`.
fn range<T, E: Display>(
    text: &str,
    parse: impl Fn(&str) -> Result<T, E>,
) -> Result<RangeInclusive<T>, String> {
    let (low, high) = text.split_once("..").or(text.split_once('-')).unwrap_or((text, text));
    let end = |text: &str| parse(text.trim()).map_err(|error| error.to_string());
    Ok(end(low)?..=end(high)?)
}
