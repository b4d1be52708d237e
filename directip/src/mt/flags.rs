//! The disposition flags of an MT header.

use std::fmt;
use std::ops::{BitOr, BitOrAssign};

/// The disposition flags: what the gateway must do besides queueing a payload. Combine them with
/// `|`. Unknown bits are kept.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct MtFlags(u16);

impl MtFlags {
    /// Only queue the payload.
    pub const NONE: Self = Self(0);
    /// First delete everything queued for the device.
    pub const FLUSH: Self = Self(1);
    /// Send the device a ring alert, with no payload.
    pub const RING: Self = Self(2);
    /// Send a ring alert even if the device is detached or has ring alerts off. Only one modem
    /// vendor documents this flag.
    pub const FORCE_RING: Self = Self(4);
    /// Send the device's ring alerts to the location in the message.
    pub const UPDATE_LOCATION: Self = Self(8);
    /// Queue the payload ahead of those of lower priority.
    pub const HIGH_PRIORITY: Self = Self(16);
    /// Use the client message id as the payload's MTMSN.
    pub const ASSIGN_MTMSN: Self = Self(32);

    const NAMES: [(Self, &str); 6] = [
        (Self::FLUSH, "flush"),
        (Self::RING, "ring"),
        (Self::FORCE_RING, "force ring"),
        (Self::UPDATE_LOCATION, "update location"),
        (Self::HIGH_PRIORITY, "high priority"),
        (Self::ASSIGN_MTMSN, "assign MTMSN"),
    ];

    /// The flags with this wire value.
    pub const fn from_bits(bits: u16) -> Self {
        Self(bits)
    }

    /// The wire value.
    pub const fn bits(self) -> u16 {
        self.0
    }

    /// Whether all of `other` are set.
    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// Whether any of `other` is set.
    pub const fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// The bits that are set and that no specification defines.
    pub fn unknown_bits(self) -> u16 {
        Self::NAMES.iter().fold(self.0, |bits, (flag, _)| bits & !flag.0)
    }
}

impl BitOr for MtFlags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for MtFlags {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

/// A list such as `flush, ring`, or `none`.
impl fmt::Display for MtFlags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::NONE {
            return f.write_str("none");
        }
        let mut separator = "";
        for (_, name) in Self::NAMES.iter().filter(|(flag, _)| self.contains(*flag)) {
            write!(f, "{separator}{name}")?;
            separator = ", ";
        }
        match self.unknown_bits() {
            0 => Ok(()),
            bits => write!(f, "{separator}unknown {bits:#06x}"),
        }
    }
}

impl fmt::Debug for MtFlags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MtFlags({self})")
    }
}
