//! The status in an MT confirmation.

use std::fmt;

/// The gateway's result for an MT message. A positive value is the position in the device's queue,
/// zero is success without a payload, and a negative value is a refusal. Values that no
/// specification lists are kept as they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MtStatus(i16);

impl MtStatus {
    /// The request succeeded, and had no payload to queue.
    pub const NO_PAYLOAD: Self = Self(0);
    /// The IMEI is not 15 digits.
    pub const INVALID_IMEI: Self = Self(-1);
    /// The device is not provisioned at this gateway.
    pub const UNKNOWN_IMEI: Self = Self(-2);
    /// The payload is over the limit.
    pub const PAYLOAD_TOO_LARGE: Self = Self(-3);
    /// The message needs a payload and has none.
    pub const PAYLOAD_EXPECTED: Self = Self(-4);
    /// The device already has [`MAX_MT_QUEUE`](crate::MAX_MT_QUEUE) messages waiting.
    pub const QUEUE_FULL: Self = Self(-5);
    /// The gateway is too busy.
    pub const RESOURCES_UNAVAILABLE: Self = Self(-6);
    /// The frame is malformed, or combines options that exclude each other.
    pub const PROTOCOL_VIOLATION: Self = Self(-7);
    /// The device is provisioned without ring alerts.
    pub const RING_DISABLED: Self = Self(-8);
    /// The device has not registered for ring alerts.
    pub const NOT_ATTACHED: Self = Self(-9);
    /// The client's address may not send to this device.
    pub const SOURCE_REJECTED: Self = Self(-10);
    /// The MTMSN to assign is not from 1 to 65,535.
    pub const MTMSN_OUT_OF_RANGE: Self = Self(-11);

    /// The status of a payload that is queued at this `position`. Position 1 is delivered next.
    pub const fn queued(position: u8) -> Self {
        Self(position as i16)
    }

    /// Whether the gateway did what was asked.
    pub const fn is_success(self) -> bool {
        self.0 >= 0
    }

    /// The payload's position in the queue, from 1, if one was queued.
    pub const fn queue_position(self) -> Option<u16> {
        if self.0 > 0 { Some(self.0.unsigned_abs()) } else { None }
    }
}

impl From<i16> for MtStatus {
    fn from(value: i16) -> Self {
        Self(value)
    }
}

impl From<MtStatus> for i16 {
    fn from(status: MtStatus) -> Self {
        status.0
    }
}

impl fmt::Display for MtStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match *self {
            Self(position @ 1..) => return write!(f, "queued at position {position}"),
            Self::NO_PAYLOAD => "accepted, with no payload to queue",
            Self::INVALID_IMEI => "the IMEI is malformed",
            Self::UNKNOWN_IMEI => "the IMEI is not provisioned at the gateway",
            Self::PAYLOAD_TOO_LARGE => "the payload is too large",
            Self::PAYLOAD_EXPECTED => "a payload was expected",
            Self::QUEUE_FULL => "the device's queue is full",
            Self::RESOURCES_UNAVAILABLE => "the gateway is out of resources",
            Self::PROTOCOL_VIOLATION => "the message violates the protocol",
            Self::RING_DISABLED => "ring alerts are disabled for the device",
            Self::NOT_ATTACHED => "the device is not attached, so it cannot be rung",
            Self::SOURCE_REJECTED => "the gateway rejects this source address",
            Self::MTMSN_OUT_OF_RANGE => "the assigned MTMSN is out of range",
            Self(other) => return write!(f, "unknown error {other}"),
        })
    }
}
