//! The settings of a fleet.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use burstline_directip::{MAX_MO_PAYLOAD, MoLocation, MoMessage};

use crate::Share;

/// The number of IMEI digits for the prefix and the serial number together. The fifteenth digit is
/// always 0, as on real modems.
pub(super) const IMEI_DIGITS: usize = 14;

/// The most devices in a fleet. This keeps its state within a few hundred megabytes.
const MAX_DEVICES: u32 = 10_000_000;

/// The settings of a [`Fleet`](super::Fleet). Equal settings give equal traffic.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FleetConfig {
    /// The number of devices. Default 1,000.
    pub devices: u32,
    /// The random seed. Default 0.
    pub seed: u64,
    /// The first digits of every IMEI. Default `30023401`, which has room for a million devices.
    pub imei_prefix: String,
    /// Every device's first MOMSN. By default it is random for each device, so some wrap early.
    pub first_momsn: Option<u16>,
    /// The range from which each device's reporting period is drawn. Default 10 to 60 minutes.
    pub period: RangeInclusive<Duration>,
    /// The payloads that the devices send. Default [`Payloads::OpenMetBuoy`].
    pub payloads: Payloads,
    /// The fraction of sessions that succeed and carry no payload. Default none.
    pub mailbox_checks: Share,
    /// The fraction of sessions that fail. A failed session has no payload, and the next session
    /// has the same MOMSN. Default none.
    pub failed_sessions: Share,
    /// The fraction of sessions with no location element. Default none.
    pub missing_locations: Share,
}

impl Default for FleetConfig {
    fn default() -> Self {
        Self {
            devices: 1000,
            seed: 0,
            imei_prefix: "30023401".to_owned(),
            first_momsn: None,
            period: Duration::from_mins(10)..=Duration::from_mins(60),
            payloads: Payloads::OpenMetBuoy,
            mailbox_checks: Share::NONE,
            failed_sessions: Share::NONE,
            missing_locations: Share::NONE,
        }
    }
}

/// The kind of payload that devices send.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Payloads {
    /// An OpenMetBuoy message with one position fix.
    OpenMetBuoy,
    /// OpenMetBuoy fixes (three in five), wave spectra and temperatures.
    OpenMetBuoyMix,
    /// Random bytes, with a length from this range within 1 to 1,960.
    Random(RangeInclusive<usize>),
    /// These recordings in turn. Each device starts at a different one.
    Replay(Arc<[Recording]>),
}

/// The part of a captured frame that is replayed. The header is the simulated device's, because
/// a server would drop a second copy of the captured one as a duplicate.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Recording {
    /// The gateway's estimate of the device's location.
    pub location: Option<MoLocation>,
    /// The payload. It is empty for a mailbox check.
    pub payload: Vec<u8>,
}

impl From<MoMessage<'_>> for Recording {
    fn from(message: MoMessage<'_>) -> Self {
        Self { location: message.location, payload: message.payload.unwrap_or_default().to_vec() }
    }
}

/// Why a [`FleetConfig`] is invalid.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FleetError {
    /// No devices, or too many.
    #[error("a fleet has 1 to {MAX_DEVICES} devices")]
    Devices,
    /// The prefix is not the start of an IMEI.
    #[error("the IMEI prefix must be 1 to {IMEI_DIGITS} digits, not {0:?}")]
    Prefix(String),
    /// The prefix leaves too few digits to number the devices.
    #[error("the IMEI prefix leaves room for {0} devices; shorten it or simulate fewer")]
    PrefixTooLong(u64),
    /// The range of periods is empty or starts too low.
    #[error("a reporting period is at least a second, and a range names the shorter one first")]
    Period,
    /// A payload that no modem could send.
    #[error("a payload has 1 to {MAX_MO_PAYLOAD} bytes, and a range names the smaller size first")]
    PayloadSize,
    /// [`Payloads::Replay`] is empty.
    #[error("there are no frames to replay")]
    NoRecordings,
    /// Mailbox checks and failed sessions add up to more than 100%.
    #[error("mailbox checks and failed sessions add up to more than 100%")]
    Shares,
}

impl FleetConfig {
    /// Checks every rule that [`FleetError`] names.
    pub fn validate(&self) -> Result<(), FleetError> {
        if !(1..=MAX_DEVICES).contains(&self.devices) {
            return Err(FleetError::Devices);
        }
        let prefix = &self.imei_prefix;
        if !(1..=IMEI_DIGITS).contains(&prefix.len()) || prefix.bytes().any(|b| !b.is_ascii_digit())
        {
            return Err(FleetError::Prefix(prefix.clone()));
        }
        let room = 10_u64.pow((IMEI_DIGITS - prefix.len()) as u32);
        if u64::from(self.devices) > room {
            return Err(FleetError::PrefixTooLong(room));
        }
        if self.period.is_empty() || *self.period.start() < Duration::from_secs(1) {
            return Err(FleetError::Period);
        }
        if self.mailbox_checks.fraction() + self.failed_sessions.fraction() > 1.0 + f64::EPSILON {
            return Err(FleetError::Shares);
        }
        let too_long = |recording: &Recording| recording.payload.len() > MAX_MO_PAYLOAD;
        match &self.payloads {
            Payloads::Random(sizes)
                if sizes.is_empty() || *sizes.start() == 0 || *sizes.end() > MAX_MO_PAYLOAD =>
            {
                Err(FleetError::PayloadSize)
            }
            Payloads::Replay(all) if all.is_empty() => Err(FleetError::NoRecordings),
            Payloads::Replay(all) if all.iter().any(too_long) => Err(FleetError::PayloadSize),
            _ => Ok(()),
        }
    }
}
