//! Reading a local log: from memory when caught up, from disk when behind.

use std::sync::Arc;

use bytes::Bytes;

use super::format::{self, BEGIN_FRAME, FRAME_HEADER, Header, Tag};
use super::local::Local;
use super::segments::Segment;
use super::{BLOCK, Backend, Error, Position, Record, Scanner};

/// Disk reads start small, for a single record, and double while they follow one another.
const MIN_READ: usize = 2 * BLOCK;
const MAX_READ: usize = 1 << 20;

pub(crate) struct Scan {
    log: Arc<Local>,
    scanner: Position,
    /// The log's end when last asked.
    end: Position,
    window_start: Position,
    window: Bytes,
    /// Whether the window came from disk, and so needs its checksums checked.
    from_disk: bool,
    read_ahead: usize,
    segment: Option<Segment>,
}

impl Scanner for Scan {
    fn read_before(&mut self, at: &mut Position, limit: Position) -> Result<Option<Record>, Error> {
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
            scanner: Position::START,
            end: Position::START,
            window_start: Position::START,
            window: Bytes::new(),
            from_disk: false,
            read_ahead: MIN_READ,
            segment: None,
        }
    }

    fn next_record(&mut self, limit: Position) -> Result<Option<Record>, Error> {
        loop {
            if self.scanner >= self.end {
                self.end = self.log.end();
            }
            if self.scanner >= self.end.min(limit) {
                return Ok(None);
            }

            let position = self.scanner;
            let header = self.load(position, FRAME_HEADER)?.first_chunk().copied().map(Header);
            let Some(header) = header.filter(|header| !header.is_blank()) else {
                match self.segment.as_ref().and_then(|open| open.beyond_hole(position)) {
                    Some(beyond) => self.scanner = beyond,
                    None => self.enter_next_segment()?,
                }
                continue;
            };
            let tag = header.tag().ok_or_else(|| self.damaged("a record has no valid header"))?;
            let len = FRAME_HEADER + header.body_len();
            if self.load(position, len)?.len() < len {
                return Err(self.damaged("a record runs past the end of the file"));
            }
            let at = position.offset() - self.window_start.offset();
            let body = self.window.slice(at + FRAME_HEADER..at + len);
            if self.from_disk && !header.matches(position, &body) {
                return Err(self.damaged("a record does not match its checksum"));
            }

            let ends_batch = tag == Tag::Last;
            self.scanner = position.plus(len);
            if ends_batch {
                self.scanner = self.scanner.next_block();
            }
            if tag != Tag::Begin {
                return Ok(Some(Record { position, body, ends_batch }));
            }
        }
    }

    /// Moves on from the end of a segment, if the next one agrees that this is where it ended.
    fn enter_next_segment(&mut self) -> Result<(), Error> {
        let start = Position::start_of(self.scanner.segment() + 1);
        if format::batch_follows(start, self.load(start, BEGIN_FRAME)?) != Some(self.scanner) {
            return Err(self.damaged("a record is missing"));
        }
        self.scanner = start;
        Ok(())
    }

    /// The bytes from `at` on: at least `len` of them, unless the segment ends first.
    fn load(&mut self, at: Position, len: usize) -> Result<&[u8], Error> {
        if at < self.window_start || at.plus(len) > self.window_start.plus(self.window.len()) {
            let recent = self.log.recent_batch(at);
            self.from_disk = recent.is_none();
            (self.window_start, self.window) = match recent {
                Some(batch) => batch,
                None => self.read_disk(at, len)?,
            };
        }
        Ok(self.window.get(at.offset() - self.window_start.offset()..).unwrap_or_default())
    }

    fn read_disk(&mut self, at: Position, len: usize) -> Result<(Position, Bytes), Error> {
        let near = self.window_start..self.window_start.plus(self.window.len() + self.read_ahead);
        self.read_ahead =
            if near.contains(&at) { MAX_READ.min(2 * self.read_ahead) } else { MIN_READ };

        let start = Position::new(at.segment(), at.offset() / BLOCK * BLOCK);
        let wanted = self.read_ahead.max(at.offset() - start.offset() + len);
        // What lies past the synced end will change, so it must not stay in the window.
        let wanted = wanted.min(self.end.0.saturating_sub(start.0) as usize);

        if self.segment.as_ref().is_none_or(|open| open.number() != at.segment()) {
            self.segment = self.log.segments.open(at.segment())?;
        }
        let bytes = self.segment.as_ref().map(|open| open.read(start.offset(), wanted));
        Ok((start, bytes.transpose()?.unwrap_or_default()))
    }

    fn damaged(&self, reason: &'static str) -> Error {
        self.log.segments.damaged(self.scanner, reason)
    }
}
