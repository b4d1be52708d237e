//! The offset of a record: one number that both kinds of log can read.
//!
//! ```text
//! on disk      | segment (32 bits) | byte in its file (32)                      |
//! in a stream  | sequence number - 1 (44 bits)       | place in its message (20)  |
//! ```
//!
//! So a log can move from disk into a stream and keep its offsets.

use serde::{Deserialize, Serialize};

use super::BLOCK;

const MESSAGE_BITS: u32 = 20;
const IN_MESSAGE: u64 = (1 << MESSAGE_BITS) - 1;
const RELATIVE: u64 = 1 << 62;

/// A place in a log: where a record starts, or where a reader goes on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Offset(pub(super) u64);

impl Offset {
    /// Where an empty log starts.
    pub const START: Self = Self::start_of(0);
    /// An offset after every record.
    pub const MAX: Self = Self(u64::MAX);

    pub(super) const fn new(segment: u32, byte_offset: usize) -> Self {
        Self((segment as u64) << 32 | byte_offset as u64)
    }

    /// Where the first batch of a segment lies.
    pub const fn start_of(segment: u32) -> Self {
        Self::new(segment, BLOCK)
    }

    /// The number of the segment that holds this offset.
    pub const fn segment(self) -> u32 {
        (self.0 >> 32) as u32
    }

    /// A limit that includes the record at this offset. A reader cannot start there.
    pub const fn just_after(self) -> Self {
        self.plus(1)
    }

    /// A limit that excludes the record at this offset. A reader cannot start there.
    pub const fn just_before(self) -> Self {
        Self(self.0 - 1)
    }

    pub(super) const fn byte_offset(self) -> usize {
        self.0 as u32 as usize
    }

    pub(super) const fn plus(self, bytes: usize) -> Self {
        Self(self.0 + bytes as u64)
    }

    pub(super) const fn next_block(self) -> Self {
        Self(self.0.next_multiple_of(BLOCK as u64))
    }

    /// The form that SQLite stores. It sorts as offsets do.
    pub const fn to_i64(self) -> i64 {
        self.0 as i64
    }

    /// The inverse of [`Offset::to_i64`].
    pub const fn from_i64(value: i64) -> Self {
        Self(value as u64)
    }
}

impl Offset {
    /// The cursor of a reader that is about to read the message `sequence`.
    pub fn before_message(sequence: u64) -> Self {
        let first = Self(sequence.saturating_sub(1) << MESSAGE_BITS);
        first.max(Self::start_of(first.segment()))
    }

    pub fn in_message(sequence: u64, byte_offset: u32) -> Option<Self> {
        let byte_offset =
            Some(u64::from(byte_offset)).filter(|byte_offset| *byte_offset <= IN_MESSAGE)?;
        Some(Self(sequence.checked_sub(1)? << MESSAGE_BITS | byte_offset))
    }

    /// The sequence number of the message that holds this offset.
    pub const fn sequence(self) -> u64 {
        (self.0 >> MESSAGE_BITS) + 1
    }

    pub const fn offset_in_message(self) -> u32 {
        (self.0 & IN_MESSAGE) as u32
    }

    /// The `index`th record of a message that has no sequence number yet. As on disk, none lies at
    /// the very start of a segment.
    pub const fn relative(index: u32) -> Self {
        Self(RELATIVE | (BLOCK as u64 + 1 + index as u64))
    }

    pub const fn is_relative(self) -> bool {
        self.0 & RELATIVE != 0
    }

    /// What a relative offset means within the message that holds `neighbour`.
    pub const fn beside(self, neighbour: Self) -> Self {
        if self.is_relative() {
            Self(neighbour.0 & !IN_MESSAGE | self.0 & IN_MESSAGE)
        } else {
            self
        }
    }
}
