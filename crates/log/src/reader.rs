//! Reading a log at a position of one's own.

use bytes::Bytes;

use super::{Error, Log, Offset};

#[derive(Clone, Debug)]
pub struct Record {
    pub offset: Offset,
    /// Shares memory with its neighbours: holding it for long holds them too.
    pub body: Bytes,
    /// Known only on disk, where recovery needs it.
    pub(super) ends_batch: bool,
}

impl Record {
    pub fn new(offset: Offset, body: Bytes) -> Self {
        Self { offset, body, ends_batch: false }
    }
}

/// What a backend keeps for one reader.
pub trait Scanner: Send + Sync {
    /// The first record from `at` on, if it lies before `limit`. `at` moves past it, and past
    /// whatever retention has deleted.
    fn read_before(&mut self, at: &mut Offset, limit: Offset) -> Result<Option<Record>, Error>;

    fn rest(&mut self);
}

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

    /// Lets go of buffers and files, before a long wait.
    pub fn rest(&mut self) {
        self.scanner.rest();
    }

    /// The first record from `position` on, where there is known to be one.
    pub fn read_at(&mut self, offset: Offset) -> Result<Record, Error> {
        self.seek(offset);
        self.read()?.ok_or_else(|| self.log.damaged(self.offset, "the log ends early"))
    }

    /// The record at `position`, which the log has given out before, unless it has been deleted.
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
        self.scanner.read_before(&mut self.offset, limit)
    }
}
