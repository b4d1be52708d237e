//! Reading a local log: from memory when caught up, from disk when behind.

use std::sync::Arc;

use bytes::Bytes;

use super::compacted::Chunk;
use super::format::{self, BEGIN_FRAME, FRAME_HEADER, Header, Tag};
use super::segments::{Segment, Segments};
use super::tail::Tail;
use super::{BLOCK, Error, Offset, Record, Scanner};

/// Disk reads start small, for a single record, and double while they follow one another.
const MIN_READ: usize = 2 * BLOCK;
const MAX_READ: usize = 1 << 20;

/// The state of one reader.
pub(crate) struct Scan {
    segments: Segments,
    tail: Arc<Tail>,
    cursor: Offset,
    /// The end of the log, as it was last read from `tail`.
    end: Offset,
    buffer_start: Offset,
    buffer: Bytes,
    /// Whether the buffer came from disk, and so needs its checksums checked.
    is_from_disk: bool,
    read_ahead: usize,
    segment: Option<Segment>,
    /// The chunk of a compacted segment that was read last.
    chunk: Option<Chunk>,
}

impl Scanner for Scan {
    fn read_before(&mut self, at: &mut Offset, limit: Offset) -> Result<Option<Record>, Error> {
        self.cursor = *at;
        loop {
            match self.next_record(limit) {
                Err(Error::Damaged { .. }) if self.cursor < self.tail.start() => {
                    self.cursor = self.tail.start()
                }
                read => {
                    *at = self.cursor;
                    return read;
                }
            }
        }
    }

    fn release_buffers(&mut self) {
        self.buffer = Bytes::new();
        (self.segment, self.chunk) = (None, None);
    }
}

impl Scan {
    pub(crate) fn new(segments: Segments, tail: Arc<Tail>) -> Self {
        Self {
            segments,
            tail,
            cursor: Offset::START,
            end: Offset::START,
            buffer_start: Offset::START,
            buffer: Bytes::new(),
            is_from_disk: false,
            read_ahead: MIN_READ,
            segment: None,
            chunk: None,
        }
    }

    fn next_record(&mut self, limit: Offset) -> Result<Option<Record>, Error> {
        loop {
            if self.cursor >= self.end {
                self.end = self.tail.end();
            }
            if self.cursor >= self.end.min(limit) {
                return Ok(None);
            }

            let offset = self.cursor;
            if self.compacted(offset).is_some() {
                match self.step_in_compacted()? {
                    Some(record) => return Ok(Some(record)),
                    None => continue,
                }
            }
            let header = self.load(offset, FRAME_HEADER)?.first_chunk().copied().map(Header);
            let Some(header) = header.filter(|header| !header.is_blank()) else {
                match self.segment.as_ref().and_then(|open| open.beyond_hole(offset)) {
                    Some(beyond) => self.cursor = beyond,
                    None if self.compacted(offset).is_some() => {}
                    None => self.enter_next_segment()?,
                }
                continue;
            };
            let tag = header.tag().ok_or_else(|| self.damaged("a record has no valid header"))?;
            let len = FRAME_HEADER + header.body_len();
            if self.load(offset, len)?.len() < len {
                return Err(self.damaged("a record runs past the end of the file"));
            }
            let at = offset.byte_offset() - self.buffer_start.byte_offset();
            let body = self.buffer.slice(at + FRAME_HEADER..at + len);
            if self.is_from_disk && !header.matches(offset, &body) {
                return Err(self.damaged("a record does not match its checksum"));
            }

            let record = Record { offset, body, ends_batch: tag == Tag::Last };
            self.cursor = record.end();
            if tag != Tag::Begin {
                return Ok(Some(record));
            }
        }
    }

    /// The open segment, if it holds `offset` and is compacted.
    fn compacted(&self, offset: Offset) -> Option<&Segment> {
        self.segment
            .as_ref()
            .filter(|open| open.number() == offset.segment() && open.is_compacted())
    }

    /// Takes the record at the cursor. If none starts there, it moves the cursor towards the next.
    fn step_in_compacted(&mut self) -> Result<Option<Record>, Error> {
        let cursor = self.cursor;
        if !self.chunk.as_ref().is_some_and(|chunk| chunk.offsets.contains(&cursor)) {
            self.chunk = self.compacted(cursor).map_or(Ok(None), |open| open.chunk(cursor))?;
        }
        let Some(Chunk { offsets, records, .. }) = &self.chunk else {
            self.cursor = Offset::start_of(cursor.segment() + 1);
            return Ok(None);
        };
        let next = records.get(records.partition_point(|record| record.offset < cursor));
        let found = next.filter(|record| record.offset == cursor);
        self.cursor =
            found.map(Record::end).or(next.map(|record| record.offset)).unwrap_or(offsets.end);
        Ok(found.cloned())
    }

    /// Moves on from the end of a segment, if the next one agrees that this is where it ended.
    fn enter_next_segment(&mut self) -> Result<(), Error> {
        let start = Offset::start_of(self.cursor.segment() + 1);
        let mut follows = format::batch_follows(start, self.load(start, BEGIN_FRAME)?);
        if let Some(next) = self.compacted(start) {
            follows = Some(next.links()?.follows);
        }
        if follows != Some(self.cursor) {
            return Err(self.damaged("a record is missing"));
        }
        self.cursor = start;
        Ok(())
    }

    /// The bytes from `at` on: at least `len` of them, unless the segment ends first or is compacted.
    fn load(&mut self, at: Offset, len: usize) -> Result<&[u8], Error> {
        if at < self.buffer_start || at.plus(len) > self.buffer_start.plus(self.buffer.len()) {
            let recent = self.tail.recent_batch(at);
            self.is_from_disk = recent.is_none();
            (self.buffer_start, self.buffer) = match recent {
                Some(batch) => batch,
                None => self.read_disk(at, len)?,
            };
        }
        Ok(self
            .buffer
            .get(at.byte_offset() - self.buffer_start.byte_offset()..)
            .unwrap_or_default())
    }

    fn read_disk(&mut self, at: Offset, len: usize) -> Result<(Offset, Bytes), Error> {
        let near = self.buffer_start..self.buffer_start.plus(self.buffer.len() + self.read_ahead);
        self.read_ahead =
            if near.contains(&at) { MAX_READ.min(2 * self.read_ahead) } else { MIN_READ };

        let start = Offset::new(at.segment(), at.byte_offset() / BLOCK * BLOCK);
        let wanted = self.read_ahead.max(at.byte_offset() - start.byte_offset() + len);
        // What lies past the synced end will change, so it must not stay in the buffer.
        let wanted = wanted.min(self.end.0.saturating_sub(start.0) as usize);

        if self.segment.as_ref().is_none_or(|open| open.number() != at.segment()) {
            self.segment = self.segments.open(at.segment())?;
        }
        let plain = self.segment.as_ref().filter(|open| !open.is_compacted());
        let bytes = plain.map(|open| open.read(start.byte_offset(), wanted));
        Ok((start, bytes.transpose()?.unwrap_or_default()))
    }

    fn damaged(&self, reason: &'static str) -> Error {
        self.segments.damaged(self.cursor, reason)
    }
}
