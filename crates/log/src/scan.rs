//! Reading a local log: from memory when caught up, from disk when behind.

use std::sync::Arc;

use bytes::Bytes;

use super::format::{self, BEGIN_FRAME, FRAME_HEADER, Header, Tag};
use super::local::Local;
use super::segments::Segment;
use super::{BLOCK, Backend, Error, Offset, Record, Scanner};

/// Disk reads start small, for a single record, and double while they follow one another.
const MIN_READ: usize = 2 * BLOCK;
const MAX_READ: usize = 1 << 20;

pub(crate) struct Scan {
    log: Arc<Local>,
    scanner: Offset,
    /// The log's end when last asked.
    end: Offset,
    window_start: Offset,
    window: Bytes,
    /// Whether the window came from disk, and so needs its checksums checked.
    from_disk: bool,
    read_ahead: usize,
    segment: Option<Segment>,
}

impl Scanner for Scan {
    fn read_before(&mut self, at: &mut Offset, limit: Offset) -> Result<Option<Record>, Error> {
        self.scanner = *at;
        loop {
            match self.next_record(limit) {
                Err(Error::Damaged { .. }) if self.scanner < self.log.start() => {
                    self.scanner = self.log.start()
                }
                read => {
                    *at = self.scanner;
                    return read;
                }
            }
        }
    }

    fn rest(&mut self) {
        self.window = Bytes::new();
        self.segment = None;
    }
}

impl Scan {
    pub(crate) fn new(log: Arc<Local>) -> Self {
        Self {
            log,
            scanner: Offset::START,
            end: Offset::START,
            window_start: Offset::START,
            window: Bytes::new(),
            from_disk: false,
            read_ahead: MIN_READ,
            segment: None,
        }
    }

    fn next_record(&mut self, limit: Offset) -> Result<Option<Record>, Error> {
        loop {
            if self.scanner >= self.end {
                self.end = self.log.end();
            }
            if self.scanner >= self.end.min(limit) {
                return Ok(None);
            }

            let offset = self.scanner;
            let header = self.load(offset, FRAME_HEADER)?.first_chunk().copied().map(Header);
            let Some(header) = header.filter(|header| !header.is_blank()) else {
                match self.segment.as_ref().and_then(|open| open.beyond_hole(offset)) {
                    Some(beyond) => self.scanner = beyond,
                    None => self.enter_next_segment()?,
                }
                continue;
            };
            let tag = header.tag().ok_or_else(|| self.damaged("a record has no valid header"))?;
            let len = FRAME_HEADER + header.body_len();
            if self.load(offset, len)?.len() < len {
                return Err(self.damaged("a record runs past the end of the file"));
            }
            let at = offset.byte_offset() - self.window_start.byte_offset();
            let body = self.window.slice(at + FRAME_HEADER..at + len);
            if self.from_disk && !header.matches(offset, &body) {
                return Err(self.damaged("a record does not match its checksum"));
            }

            let ends_batch = tag == Tag::Last;
            self.scanner = offset.plus(len);
            if ends_batch {
                self.scanner = self.scanner.next_block();
            }
            if tag != Tag::Begin {
                return Ok(Some(Record { offset, body, ends_batch }));
            }
        }
    }

    /// Moves on from the end of a segment, if the next one agrees that this is where it ended.
    fn enter_next_segment(&mut self) -> Result<(), Error> {
        let start = Offset::start_of(self.scanner.segment() + 1);
        if format::batch_follows(start, self.load(start, BEGIN_FRAME)?) != Some(self.scanner) {
            return Err(self.damaged("a record is missing"));
        }
        self.scanner = start;
        Ok(())
    }

    /// The bytes from `at` on: at least `len` of them, unless the segment ends first.
    fn load(&mut self, at: Offset, len: usize) -> Result<&[u8], Error> {
        if at < self.window_start || at.plus(len) > self.window_start.plus(self.window.len()) {
            let recent = self.log.recent_batch(at);
            self.from_disk = recent.is_none();
            (self.window_start, self.window) = match recent {
                Some(batch) => batch,
                None => self.read_disk(at, len)?,
            };
        }
        Ok(self
            .window
            .get(at.byte_offset() - self.window_start.byte_offset()..)
            .unwrap_or_default())
    }

    fn read_disk(&mut self, at: Offset, len: usize) -> Result<(Offset, Bytes), Error> {
        let near = self.window_start..self.window_start.plus(self.window.len() + self.read_ahead);
        self.read_ahead =
            if near.contains(&at) { MAX_READ.min(2 * self.read_ahead) } else { MIN_READ };

        let start = Offset::new(at.segment(), at.byte_offset() / BLOCK * BLOCK);
        let wanted = self.read_ahead.max(at.byte_offset() - start.byte_offset() + len);
        // What lies past the synced end will change, so it must not stay in the window.
        let wanted = wanted.min(self.end.0.saturating_sub(start.0) as usize);

        if self.segment.as_ref().is_none_or(|open| open.number() != at.segment()) {
            self.segment = self.log.segments.open(at.segment())?;
        }
        let bytes = self.segment.as_ref().map(|open| open.read(start.byte_offset(), wanted));
        Ok((start, bytes.transpose()?.unwrap_or_default()))
    }

    fn damaged(&self, reason: &'static str) -> Error {
        self.log.segments.damaged(self.scanner, reason)
    }
}
