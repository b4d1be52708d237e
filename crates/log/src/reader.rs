//! Reading a log. Each reader has its own cursor.

use bytes::Bytes;

use super::format::FRAME_HEADER;
use super::{Error, Log, Offset};

/// One record, and where it is in its log.
#[derive(Clone, Debug)]
pub struct Record {
    pub offset: Offset,
    /// It shares a buffer with the records around it, and keeps that whole buffer in memory.
    pub body: Bytes,
    /// Only a log on disk sets it. Recovery needs it.
    pub(super) ends_batch: bool,
}

impl Record {
    pub fn new(offset: Offset, body: Bytes) -> Self {
        Self { offset, body, ends_batch: false }
    }

    /// Where a reader of a log on disk goes on after this record.
    pub(super) fn end(&self) -> Offset {
        let end = self.offset.plus(FRAME_HEADER + self.body.len());
        if self.ends_batch { end.next_block() } else { end }
    }
}

/// What a backend keeps for one reader.
pub trait Scanner: Send + Sync {
    /// The first record from `at` on, if it lies before `limit`. `at` moves past it, and past
    /// whatever retention has deleted.
    fn read_before(&mut self, at: &mut Offset, limit: Offset) -> Result<Option<Record>, Error>;

    /// Frees buffers and closes files.
    fn release_buffers(&mut self);
}

/// Reads the records of a log in order, from any offset.
pub struct Reader {
    log: Log,
    scanner: Box<dyn Scanner>,
    offset: Offset,
}

impl Reader {
    pub(super) fn new(log: Log, scanner: Box<dyn Scanner>, offset: Offset) -> Self {
        Self { log, scanner, offset }
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    /// Where the next read starts. Everything before it has been returned or skipped.
    pub fn offset(&self) -> Offset {
        self.offset
    }

    pub fn seek(&mut self, offset: Offset) {
        self.offset = offset;
    }

    /// Frees buffers and closes files. Call it before a long wait.
    pub fn release_buffers(&mut self) {
        self.scanner.release_buffers();
    }

    /// The first record from `offset` on, where there is known to be one.
    pub fn read_at(&mut self, offset: Offset) -> Result<Record, Error> {
        self.seek(offset);
        self.read()?.ok_or_else(|| self.log.damaged(self.offset, "the log ends early"))
    }

    /// The record at `offset`, which the log has given out before, unless it has been deleted.
    pub fn find(&mut self, offset: Offset) -> Result<Option<Record>, Error> {
        self.seek(offset);
        if offset < self.log.start() { Ok(None) } else { self.read_before(offset.just_after()) }
    }

    /// The next durable record.
    pub fn read(&mut self) -> Result<Option<Record>, Error> {
        self.read_before(Offset::MAX)
    }

    /// The next durable record, if it lies before `limit`.
    pub fn read_before(&mut self, limit: Offset) -> Result<Option<Record>, Error> {
        let from = self.offset;
        let record = self.scanner.read_before(&mut self.offset, limit)?;
        if let Some(Record { offset, .. }) = record {
            assert!(from <= offset && offset < self.offset, "a reader's offsets do not rise");
        }
        Ok(record)
    }
}
