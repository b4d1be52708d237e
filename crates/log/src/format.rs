//! The bytes of a segment as the writer fills it, which is format version 1. Numbers are little-endian.
//!
//! ```text
//! segment  header block, batches, zeros
//! header   "BURSTLOG", version u32, segment number u32, CRC-32 of those u32, 4 zeros,
//!          count of holes u32, CRC-32 of the holes u32, holes, zeros
//! hole     start u32, end u32: bytes that a repair could not save, and has zeroed
//! batch    a Begin frame, Record frames, a Last frame, zeros to the end of the block
//! frame    body length u24, tag u8, CRC-32 u32, body
//! ```
//!
//! A frame's checksum also covers its offset, so a frame in the wrong place is never valid.
//! The body of `Begin` is the offset at which the batch before it ended. That tells the true
//! end of a segment from data that has turned to zeros.

use std::ops::Range;

use super::{BLOCK, Offset};

/// The version of this layout and of the records that the journal and the event log put in it.
pub(crate) const VERSION: u32 = 1;

const MAGIC: &[u8; 8] = b"BURSTLOG";
/// The bytes with which a segment of any version starts.
pub(crate) const PREAMBLE: usize = 20;
pub(crate) const FRAME_HEADER: usize = 8;
pub(crate) const BEGIN_FRAME: usize = FRAME_HEADER + 8;
const MAX_BODY: usize = (1 << 24) - 1;

/// Where the list of holes starts in the header block.
const HOLES: usize = 24;
pub(crate) const MAX_HOLES: usize = (BLOCK - HOLES - 8) / 8;
/// A hole that ends here means that the log goes on in the next segment.
pub(crate) const TO_THE_END: usize = u32::MAX as usize;

pub(crate) fn preamble(version: u32, number: u32) -> Vec<u8> {
    let mut preamble = [&MAGIC[..], &version.to_le_bytes(), &number.to_le_bytes()].concat();
    preamble.extend(crc32fast::hash(&preamble).to_le_bytes());
    preamble
}

pub(crate) fn segment_header(number: u32, holes: &[Range<usize>]) -> Vec<u8> {
    let mut header = preamble(VERSION, number);
    header.resize(HOLES, 0);
    let list: Vec<u8> = holes
        .iter()
        .flat_map(|hole| [hole.start, hole.end])
        .flat_map(|at| (at as u32).to_le_bytes())
        .collect();
    header.extend((holes.len() as u32).to_le_bytes());
    header.extend(crc32fast::hash(&list).to_le_bytes());
    header.extend(list);
    header
}

/// The holes that a header block lists, unless the list is damaged.
pub(crate) fn holes(block: &[u8]) -> Option<Vec<Range<usize>>> {
    let (words, _) = block.get(HOLES..)?.as_chunks::<4>();
    let [count, checksum, rest @ ..] = words else { return None };
    let list = rest.get(..2 * u32::from_le_bytes(*count) as usize)?;
    let byte_offset = |word| u32::from_le_bytes(word) as usize;
    let is_valid = crc32fast::hash(list.as_flattened()).to_le_bytes() == *checksum;
    is_valid
        .then(|| list.chunks(2).map(|hole| byte_offset(hole[0])..byte_offset(hole[1])).collect())
}

/// The version that a valid header of segment `number` states.
pub(crate) fn segment_version(block: &[u8], number: u32) -> Option<u32> {
    let word = |at: usize| Some(u32::from_le_bytes(*block.get(at..)?.first_chunk()?));
    let valid = block.starts_with(MAGIC)
        && word(12)? == number
        && word(16)? == crc32fast::hash(&block[..16]);
    word(8).filter(|_| valid)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tag {
    Begin = 1,
    Record = 2,
    Last = 3,
}

/// The first bytes of a frame.
#[derive(Clone, Copy)]
pub(crate) struct Header(pub [u8; FRAME_HEADER]);

impl Header {
    /// The header for `body`, which will lie at `offset`.
    ///
    /// # Panics
    ///
    /// If the body is 16 MiB or more. The limits on frames and on plugin output rule that out.
    pub(crate) fn new(offset: Offset, tag: Tag, body: &[u8]) -> Self {
        assert!(body.len() <= MAX_BODY, "a record of {} bytes does not fit a frame", body.len());
        let word = (body.len() as u32 | (tag as u32) << 24).to_le_bytes();
        let mut checksum = crc32fast::Hasher::new();
        checksum.update(&offset.0.to_le_bytes());
        checksum.update(&word);
        checksum.update(body);
        let mut header = [0; FRAME_HEADER];
        header[..4].copy_from_slice(&word);
        header[4..].copy_from_slice(&checksum.finalize().to_le_bytes());
        Self(header)
    }

    pub(crate) fn is_blank(self) -> bool {
        self.0 == [0; FRAME_HEADER]
    }

    pub(crate) fn tag(self) -> Option<Tag> {
        [Tag::Begin, Tag::Record, Tag::Last].into_iter().find(|tag| *tag as u8 == self.0[3])
    }

    pub(crate) fn body_len(self) -> usize {
        u32::from_le_bytes([self.0[0], self.0[1], self.0[2], 0]) as usize
    }

    pub(crate) fn matches(self, offset: Offset, body: &[u8]) -> bool {
        self.tag().is_some_and(|tag| Self::new(offset, tag, body).0 == self.0)
    }
}

/// The frame that opens a batch at `start`, when the batch before it ended at `follows`.
pub(crate) fn begin_frame(start: Offset, follows: Offset) -> [u8; BEGIN_FRAME] {
    let body = follows.0.to_le_bytes();
    let mut frame = [0; BEGIN_FRAME];
    frame[..FRAME_HEADER].copy_from_slice(&Header::new(start, Tag::Begin, &body).0);
    frame[FRAME_HEADER..].copy_from_slice(&body);
    frame
}

/// If `bytes`, read at `start`, open a batch: where the batch before it ended.
pub(crate) fn batch_follows(start: Offset, bytes: &[u8]) -> Option<Offset> {
    let follows = Offset(u64::from_le_bytes(*bytes.get(FRAME_HEADER..)?.first_chunk()?));
    bytes.starts_with(&begin_frame(start, follows)).then_some(follows)
}
