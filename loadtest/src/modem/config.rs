//! A modem's settings, and the conditions that it works in.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use burstline_directip::{Coordinates, Imei, MAX_MO_PAYLOAD, MAX_MT_PAYLOAD};

use crate::Share;
use crate::gateway::Time;

/// The settings of a [`Modem`](super::Modem). Start from [`new`](Self::new) and set what differs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ModemConfig {
    /// The modem's IMEI.
    pub imei: Imei,
    /// The modem's model. Default [`Model::M9603`].
    pub model: Model,
    /// The MOMSN of its first session. Default 0.
    pub momsn: u16,
    /// Whether it reports ring alerts until `+SBDMTA` says otherwise. Default yes.
    pub ring_indication: bool,
    /// The numeric code for `SBDRING` after `ATV0`. The specifications disagree. Default 124.
    pub ring_code: u8,
    /// The time that `-MSSTM` counts from. Default 2025-02-14T18:14:17Z.
    pub epoch: Time,
    /// The seed that decides which sessions [`Conditions::signal_loss`] affects. Default 0.
    pub seed: u64,
    /// The conditions at the start.
    pub conditions: Conditions,
}

impl ModemConfig {
    /// The defaults, for this device.
    pub fn new(imei: Imei) -> Self {
        Self {
            imei,
            model: Model::default(),
            momsn: 0,
            ring_indication: true,
            ring_code: 124,
            epoch: Time::from_unix(1_739_556_857),
            seed: 0,
            conditions: Conditions::default(),
        }
    }
}

/// A model of modem. Models differ in their limits on payload size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Model {
    /// Sends 340 bytes and receives 135.
    #[value(name = "9601")]
    M9601,
    /// Sends 340 bytes and receives 270.
    #[value(name = "9602")]
    M9602,
    /// Sends 340 bytes and receives 270.
    #[default]
    #[value(name = "9603")]
    M9603,
    /// Sends 1,960 bytes and receives 1,890.
    #[value(name = "9522b")]
    M9522B,
    /// Sends 1,960 bytes and receives 1,890.
    #[value(name = "9523")]
    M9523,
}

impl Model {
    pub(super) fn max_mo_payload(self) -> usize {
        match self {
            Self::M9601 | Self::M9602 | Self::M9603 => 340,
            Self::M9522B | Self::M9523 => MAX_MO_PAYLOAD,
        }
    }

    pub(super) fn max_mt_payload(self) -> usize {
        match self {
            Self::M9601 => 135,
            Self::M9602 | Self::M9603 => 270,
            Self::M9522B | Self::M9523 => MAX_MT_PAYLOAD,
        }
    }
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::M9601 => "9601",
            Self::M9602 => "9602",
            Self::M9603 => "9603",
            Self::M9522B => "9522B",
            Self::M9523 => "9523",
        })
    }
}

/// A modem's radio conditions and position, which may change while it runs.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Conditions {
    /// The signal strength. Default five bars.
    pub signal: Bars,
    /// The fraction of sessions in which the link drops although there is a signal. Default none.
    pub signal_loss: Share,
    /// How long a session takes. Default 1 s.
    pub session_delay: Duration,
    /// The position that the gateway reports for the modem. Default none.
    pub position: Option<Coordinates>,
}

impl Default for Conditions {
    fn default() -> Self {
        Self {
            signal: Bars::FULL,
            signal_loss: Share::NONE,
            session_delay: Duration::from_secs(1),
            position: None,
        }
    }
}

/// A signal strength from 0 to 5. At 0 there is no session, and ring alerts are missed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bars(pub(super) u8);

/// The error for a value that is not a valid [`Bars`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a signal has 0 to 5 bars")]
#[non_exhaustive]
pub struct BarsError;

impl Bars {
    /// No signal.
    pub const NONE: Self = Self(0);
    /// The best signal.
    pub const FULL: Self = Self(5);

    /// Creates a signal strength of 0 to 5 bars.
    pub fn new(bars: u8) -> Result<Self, BarsError> {
        if bars <= Self::FULL.0 { Ok(Self(bars)) } else { Err(BarsError) }
    }
}

impl FromStr for Bars {
    type Err = BarsError;

    fn from_str(text: &str) -> Result<Self, BarsError> {
        Self::new(text.parse().map_err(|_| BarsError)?)
    }
}
