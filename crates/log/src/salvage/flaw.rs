//! What a check finds in one segment.

use std::ops::Range;

use crate::Offset;

/// Bytes of a segment that are not as they were written.
#[derive(Clone, Debug)]
pub struct Flaw {
    pub segment: u32,
    pub bytes: Range<usize>,
    pub damage: Damage,
    /// Where in the log it starts. In a compacted segment, that is not its place in the file.
    pub(super) offset: Offset,
}

impl Flaw {
    pub(super) fn new(segment: u32, bytes: Range<usize>, damage: Damage) -> Self {
        Self { offset: Offset::new(segment, bytes.start), segment, bytes, damage }
    }

    pub fn offset(&self) -> Offset {
        self.offset
    }
}

/// What a flaw has destroyed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Damage {
    /// The damage is in a header or in padding.
    NoRecord,
    /// Records are lost.
    Records,
    /// The damage is in the log's last batch, which after a crash may just be unfinished.
    LastBatch,
}

/// The result of checking one segment.
pub(super) struct Checked {
    pub flaws: Vec<Flaw>,
    /// Where the segment before ended, if this one says so.
    pub follows: Option<Offset>,
    /// Where its last valid record ends, if it has one.
    pub end: Option<Offset>,
    /// Where its last batch starts, if it has one that a crash could have torn.
    pub last_batch: Option<Offset>,
    /// It has been repaired, so the next segment need not confirm its end.
    pub is_open_ended: bool,
}
