//! The priority of a payload in its device's queue.

use std::fmt;

/// A priority level from 1, which is delivered first, to 5, the default.
///
/// It has no `Ord`, since "greater" could mean either end: see [`outranks`](Self::outranks).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Priority(u8);

impl Priority {
    /// Level 1.
    pub const HIGHEST: Self = Self(1);
    /// Level 5, which a message without a priority has.
    pub const LOWEST: Self = Self(5);

    /// The priority of this level, if it is from 1 to 5.
    pub const fn new(level: u8) -> Option<Self> {
        if level >= Self::HIGHEST.0 && level <= Self::LOWEST.0 { Some(Self(level)) } else { None }
    }

    /// The level, from 1 to 5.
    pub const fn level(self) -> u8 {
        self.0
    }

    /// Whether a payload of this priority is queued ahead of one of `other`.
    pub const fn outranks(self, other: Self) -> bool {
        self.0 < other.0
    }

    /// Reads a level from the wire. Like the gateway, it treats an invalid level as the lowest.
    pub(super) fn from_wire(level: u16) -> Self {
        u8::try_from(level).ok().and_then(Self::new).unwrap_or(Self::LOWEST)
    }
}

impl TryFrom<u8> for Priority {
    type Error = PriorityError;

    fn try_from(level: u8) -> Result<Self, PriorityError> {
        Self::new(level).ok_or(PriorityError(level))
    }
}

impl From<Priority> for u8 {
    fn from(priority: Priority) -> Self {
        priority.0
    }
}

impl fmt::Display for Priority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A level that is not a [`Priority`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("priority {0} is out of range: use 1 (highest) to 5 (lowest)")]
pub struct PriorityError(u8);
