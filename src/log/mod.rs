//! A segmented, checksummed, append-only log. The journal and the event log are one each.
//!
//! # Invariants
//!
//! - One [`Writer`] has one batch in flight. A batch is whole or absent after a crash.
//! - A [`Reader`] sees only synced records.
//! - A batch starts on a fresh block, so a block that holds synced data is not written again.
//! - After a failed write or sync the writer refuses all work: the kernel may have dropped the
//!   data and would call a second sync a success. Only for lack of room does it wait, and then
//!   it writes the whole batch again.
//!
//! [`format`] has the bytes on disk, and [`recovery`] what start-up does with a broken end.
//! The log knows nothing of what its records mean.

mod disk;
mod format;
#[cfg(test)]
pub mod memory;
mod reader;
mod recovery;
pub mod salvage;
mod segments;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use crossbeam_channel::{Receiver, Sender, TrySendError};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use disk::{Directory, Disk};
pub use reader::{Reader, Record};
use segments::Segments;
pub use writer::Writer;

/// The unit of every write: the largest sector size in use, and the page size.
const BLOCK: usize = 4096;

/// How many bytes of the newest batches stay in memory for followers that are caught up.
const RECENT_BYTES: usize = 4 << 20;

/// A place in a log: where a record starts, or where a reader goes on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Position(u64);

impl Position {
    /// Where an empty log starts.
    pub const START: Self = Self::start_of(0);
    const MAX: Self = Self(u64::MAX);

    const fn new(segment: u32, offset: usize) -> Self {
        Self((segment as u64) << 32 | offset as u64)
    }

    /// Where the first batch of a segment lies.
    pub const fn start_of(segment: u32) -> Self {
        Self::new(segment, BLOCK)
    }

    /// The number of the segment that holds this position.
    pub const fn segment(self) -> u32 {
        (self.0 >> 32) as u32
    }

    /// A bound that takes in the record at this position. It is no place to read from.
    pub const fn just_after(self) -> Self {
        self.plus(1)
    }

    /// A bound that leaves out the record at this position. It is no place to read from.
    pub const fn just_before(self) -> Self {
        Self(self.0 - 1)
    }

    const fn offset(self) -> usize {
        self.0 as u32 as usize
    }

    const fn plus(self, bytes: usize) -> Self {
        Self(self.0 + bytes as u64)
    }

    const fn next_block(self) -> Self {
        Self(self.0.next_multiple_of(BLOCK as u64))
    }

    /// The form that SQLite stores. It sorts as positions do.
    pub const fn to_i64(self) -> i64 {
        self.0 as i64
    }

    /// The inverse of [`Position::to_i64`].
    pub const fn from_i64(value: i64) -> Self {
        Self(value as u64)
    }
}

/// Why a log cannot be read or written. Each one stops the server.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action} {}: {cause}", path.display())]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error(
        "{} is damaged at byte {offset}: {reason}; nothing was changed. \
         Restore a backup, or run `burstline repair`",
        path.display()
    )]
    Damaged { path: PathBuf, offset: usize, reason: &'static str },
    #[error(
        "{} has format version {version}, and this release reads up to {}; run a newer burstline",
        path.display(),
        format::VERSION
    )]
    Newer { path: PathBuf, version: u32 },
    #[error("the log takes no more records after a failed write")]
    Failed,
}

impl Error {
    fn is_for_lack_of_room(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        // After a failed sync nothing is known, whatever the cause.
        matches!(self, Self::Io { action, cause, .. } if *action != "sync" && matches!(cause.kind(), StorageFull | QuotaExceeded))
    }
}

/// A segment on disk.
#[derive(Clone, Copy, Debug)]
pub struct SegmentFile {
    pub number: u32,
    pub size: u64,
    pub written_at: SystemTime,
    /// Whether the writer has moved on from it.
    pub is_finished: bool,
}

/// The readers' side of a log. Clones share it.
#[derive(Clone)]
pub struct Log(Arc<Shared>);

struct Shared {
    segments: Segments,
    tail: Mutex<Tail>,
}

struct Tail {
    waiting_for_room: bool,
    start: Position,
    end: Position,
    recent: VecDeque<(Position, Bytes)>,
    recent_bytes: usize,
    followers: Vec<Sender<()>>,
}

impl Log {
    /// Opens the log on `disk`, creating or recovering it.
    ///
    /// `seen` is a position that some follower is known to have reached. Followers see only
    /// synced records, so a log that ends before it is damaged, not torn.
    pub fn open(disk: Arc<dyn Disk>, segment_size: usize, seen: Position) -> Result<Writer, Error> {
        let tail = Tail {
            waiting_for_room: false,
            start: Position::START,
            end: Position::MAX,
            recent: VecDeque::new(),
            recent_bytes: 0,
            followers: Vec::new(),
        };
        let segments = Segments::new(disk, segment_size);
        let log = Self(Arc::new(Shared { segments, tail: Mutex::new(tail) }));
        let Range { start, end } = recovery::recover(&log, seen)?;
        log.0.tail.lock().start = start;
        log.0.tail.lock().end = end;
        Writer::new(log, end)
    }

    /// Where the oldest segment starts. A reader that is before this goes on from here.
    pub fn start(&self) -> Position {
        self.0.tail.lock().start
    }

    /// Fails if a follower at `position`, which may skip nothing, would have to.
    pub fn reaches_back_to(&self, position: Position) -> Result<(), Error> {
        if position < self.start() {
            return Err(self
                .segments()
                .damaged(Position::new(position.segment(), 0), "the file is missing"));
        }
        Ok(())
    }

    /// Whether the writer is held up by a full disk.
    pub fn is_waiting_for_room(&self) -> bool {
        self.0.tail.lock().waiting_for_room
    }

    /// Oldest first.
    pub fn files(&self) -> Result<Vec<SegmentFile>, Error> {
        let active = self.end().segment();
        let describe = |number| {
            let (size, written_at) = self.segments().describe(number)?;
            Ok(SegmentFile { number, size, written_at, is_finished: number < active })
        };
        self.segments().numbers()?.into_iter().flatten().map(describe).collect()
    }

    /// Deletes the segments before `segment`, apart from the one that is being written.
    pub fn delete_before(&self, segment: u32) -> Result<(), Error> {
        let doomed = self.segments().numbers()?.map_or(0, |numbers| *numbers.start())
            ..segment.min(self.end().segment());
        doomed.into_iter().try_for_each(|number| {
            // First, so that a reader that misses the file knows why.
            self.0.tail.lock().start = Position::start_of(number + 1);
            self.segments().delete(number)
        })
    }

    /// The position after the last synced record.
    pub fn end(&self) -> Position {
        self.0.tail.lock().end
    }

    /// About how much of the log lies after `position`. Each segment counts at today's size.
    pub fn bytes_after(&self, position: Position) -> u64 {
        let size = self.segments().size() as u64;
        let place = |at: Position| u64::from(at.segment()) * size + at.offset() as u64;
        place(self.end()).saturating_sub(place(position))
    }

    /// A reader whose next record is the first at or after `from`, which must have come from
    /// this log.
    pub fn reader(&self, from: Position) -> Reader {
        Reader::new(self.clone(), from)
    }

    /// A channel that holds a token whenever the log has grown since the last one was taken.
    pub fn subscribe(&self) -> Receiver<()> {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        self.0.tail.lock().followers.push(sender);
        receiver
    }

    /// Whether reading from `position` on needs no disk.
    pub fn is_recent(&self, position: Position) -> bool {
        let tail = self.0.tail.lock();
        position >= tail.recent.front().map_or(tail.end, |(start, _)| *start)
    }

    /// The error for a record that has a good checksum and makes no sense to its reader.
    pub fn unreadable(&self, position: Position) -> Error {
        self.segments().damaged(position, "a record is of an unknown kind")
    }

    fn segments(&self) -> &Segments {
        &self.0.segments
    }

    /// The batch in memory that holds `position`, and where it starts.
    fn recent_batch(&self, position: Position) -> Option<(Position, Bytes)> {
        let tail = self.0.tail.lock();
        let index = tail.recent.partition_point(|(start, _)| *start <= position).checked_sub(1)?;
        let (start, batch) = &tail.recent[index];
        (position < start.plus(batch.len())).then(|| (*start, batch.clone()))
    }

    /// Shows a synced batch to the followers.
    fn publish(&self, start: Position, batch: Bytes) {
        let mut tail = self.0.tail.lock();
        tail.waiting_for_room = false;
        tail.end = start.plus(batch.len()).next_block();
        tail.recent_bytes += batch.len();
        tail.recent.push_back((start, batch));
        while tail.recent_bytes > RECENT_BYTES
            && let Some((_, oldest)) = tail.recent.pop_front()
        {
            tail.recent_bytes -= oldest.len();
        }
        tail.followers
            .retain(|follower| follower.try_send(()) != Err(TrySendError::Disconnected(())));
    }
}
