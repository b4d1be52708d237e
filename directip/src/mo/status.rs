//! How a session between a device and the gateway ended.

use std::fmt;

/// How a session ended. Values that no specification lists are kept as they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SessionStatus(u8);

impl SessionStatus {
    /// The session succeeded.
    pub const COMPLETED: Self = Self(0);
    /// The MO payload arrived, but the first queued MT message is too large for the device.
    pub const MT_TOO_LARGE: Self = Self(1);
    /// The MO payload arrived, but the location is unreliable.
    pub const POOR_LOCATION: Self = Self(2);
    /// The session took too long.
    pub const TIMEOUT: Self = Self(10);
    /// The MO payload does not fit in one session.
    pub const MO_TOO_LARGE: Self = Self(12);
    /// The radio link dropped.
    pub const LINK_LOST: Self = Self(13);
    /// The device violated the radio protocol.
    pub const PROTOCOL_ANOMALY: Self = Self(14);
    /// The device is barred from the gateway.
    pub const PROHIBITED: Self = Self(15);

    /// Whether the MO payload, if there was one, arrived: statuses 0, 1 and 2.
    pub const fn is_success(self) -> bool {
        matches!(self, Self::COMPLETED | Self::MT_TOO_LARGE | Self::POOR_LOCATION)
    }

    /// Whether a specification lists this value.
    pub const fn is_known(self) -> bool {
        self.words().is_some()
    }

    const fn words(self) -> Option<&'static str> {
        Some(match self {
            Self::COMPLETED => "completed",
            Self::MT_TOO_LARGE => "completed, but the queued MT message is too large",
            Self::POOR_LOCATION => "completed, but the location is of poor quality",
            Self::TIMEOUT => "timed out",
            Self::MO_TOO_LARGE => "MO message too large",
            Self::LINK_LOST => "radio link lost",
            Self::PROTOCOL_ANOMALY => "protocol anomaly at the device",
            Self::PROHIBITED => "device barred from the gateway",
            _ => return None,
        })
    }
}

impl From<u8> for SessionStatus {
    fn from(value: u8) -> Self {
        Self(value)
    }
}

impl From<SessionStatus> for u8 {
    fn from(status: SessionStatus) -> Self {
        status.0
    }
}

impl fmt::Display for SessionStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.words() {
            Some(words) => f.pad(words),
            None => write!(f, "unknown status {}", self.0),
        }
    }
}
