//! What a modem is, and the conditions that it works in.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use burstline_directip::{Coordinates, Imei, MAX_MO_PAYLOAD, MAX_MT_PAYLOAD};

use crate::Share;
use crate::gateway::Time;

/// Describes a [`Modem`](super::Modem). Start from [`new`](Self::new) and set what differs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ModemConfig {
    /// Who it is.
    pub imei: Imei,
    /// Default [`Model::M9603`].
    pub model: Model,
    /// The number of its first session. Default 0.
    pub momsn: u16,
    /// Whether it reports ring alerts until `+SBDMTA` says otherwise. Default yes.
    pub ring_indication: bool,
    /// What stands for `SBDRING` after `ATV0`. The specifications disagree. Default 124.
    pub ring_code: u8,
    /// What `-MSSTM` counts from. Default 2025-02-14T18:14:17Z.
    pub epoch: Time,
    /// Decides which sessions [`Conditions::signal_loss`] hits. Default 0.
    pub seed: u64,
    /// How things stand at first.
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

/// A kind of modem. Kinds differ in the payloads that they take.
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

/// The world around a modem, which may change while it runs.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Conditions {
    /// Default five bars.
    pub signal: Bars,
    /// The sessions in which the link drops although there is a signal. Default none.
    pub signal_loss: Share,
    /// How long a session takes. Default 1 s.
    pub session_delay: Duration,
    /// Where the gateway places the modem. Default: nowhere.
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

/// A value that is no [`Bars`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a signal has 0 to 5 bars")]
#[non_exhaustive]
pub struct BarsError;

impl Bars {
    /// No signal.
    pub const NONE: Self = Self(0);
    /// The best signal.
    pub const FULL: Self = Self(5);

    /// Accepts 0 to 5.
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
