//! A log on a local disk: its segments, and the newest batches in memory.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use crossbeam_channel::Receiver;
use parking_lot::Mutex;

use super::scan::Scan;
use super::segments::{Segment, Segments};
use super::{Backend, Disk, Error, Followers, Offset, Scanner, SegmentFile, recovery};

/// How many bytes of the newest batches stay in memory for followers that are caught up.
const RECENT_BYTES: usize = 4 << 20;

pub(crate) struct Local {
    pub segments: Segments,
    /// The segment that the writer has open.
    pub active: Mutex<Option<Segment>>,
    tail: Mutex<Tail>,
}

struct Tail {
    waiting_for_room: bool,
    start: Offset,
    end: Offset,
    recent: VecDeque<(Offset, Bytes)>,
    recent_bytes: usize,
    followers: Followers,
}

impl Local {
    pub(crate) fn open(
        disk: Arc<dyn Disk>,
        segment_size: usize,
        seen: Offset,
    ) -> Result<Arc<Self>, Error> {
        let tail = Tail {
            waiting_for_room: false,
            start: Offset::START,
            end: Offset::MAX,
            recent: VecDeque::new(),
            recent_bytes: 0,
            followers: Followers::default(),
        };
        let log = Arc::new(Self {
            segments: Segments::new(disk, segment_size),
            active: Mutex::default(),
            tail: Mutex::new(tail),
        });
        let Range { start, end } = recovery::recover(&log, seen)?;
        log.tail.lock().start = start;
        log.tail.lock().end = end;
        Ok(log)
    }

    /// Notes that the writer is held up, and says whether that is news.
    pub(crate) fn starts_waiting_for_room(&self) -> bool {
        !std::mem::replace(&mut self.tail.lock().waiting_for_room, true)
    }

    /// The batch in memory that holds `position`, and where it starts.
    pub(crate) fn recent_batch(&self, offset: Offset) -> Option<(Offset, Bytes)> {
        let tail = self.tail.lock();
        let index = tail.recent.partition_point(|(start, _)| *start <= offset).checked_sub(1)?;
        let (start, batch) = &tail.recent[index];
        (offset < start.plus(batch.len())).then(|| (*start, batch.clone()))
    }

    /// Shows a synced batch to the followers.
    pub(crate) fn publish(&self, start: Offset, batch: Bytes) {
        let mut tail = self.tail.lock();
        tail.waiting_for_room = false;
        tail.end = start.plus(batch.len()).next_block();
        tail.recent_bytes += batch.len();
        tail.recent.push_back((start, batch));
        while tail.recent_bytes > RECENT_BYTES
            && let Some((_, oldest)) = tail.recent.pop_front()
        {
            tail.recent_bytes -= oldest.len();
        }
        tail.followers.wake();
    }
}

impl Backend for Local {
    fn start(&self) -> Offset {
        self.tail.lock().start
    }

    fn end(&self) -> Offset {
        self.tail.lock().end
    }

    fn scanner(self: Arc<Self>) -> Box<dyn Scanner> {
        Box::new(Scan::new(self))
    }

    fn subscribe(&self) -> Receiver<()> {
        self.tail.lock().followers.add()
    }

    fn is_recent(&self, offset: Offset) -> bool {
        let tail = self.tail.lock();
        offset >= tail.recent.front().map_or(tail.end, |(start, _)| *start)
    }

    /// Each segment counts at today's size.
    fn bytes_after(&self, offset: Offset) -> u64 {
        let size = self.segments.size() as u64;
        let place = |at: Offset| u64::from(at.segment()) * size + at.byte_offset() as u64;
        place(self.end()).saturating_sub(place(offset))
    }

    fn files(&self) -> Result<Vec<SegmentFile>, Error> {
        let active = self.end().segment();
        let describe = |number| {
            let (size, written_at) = self.segments.describe(number)?;
            Ok(SegmentFile { number, size, written_at, is_finished: number < active })
        };
        self.segments.numbers()?.into_iter().flatten().map(describe).collect()
    }

    fn delete_before(&self, segment: u32) -> Result<(), Error> {
        let first = self.segments.numbers()?.map_or(0, |numbers| *numbers.start());
        (first..segment.min(self.end().segment())).try_for_each(|number| {
            // First, so that a reader that misses the file knows why.
            self.tail.lock().start = Offset::start_of(number + 1);
            self.segments.delete(number)
        })
    }

    fn damaged(&self, offset: Offset, reason: &'static str) -> Error {
        self.segments.damaged(offset, reason)
    }

    fn check_in_place(&self) -> Result<(), Error> {
        // Retention may delete a segment as soon as the writer has left it, which takes this lock.
        self.active.lock().iter().try_for_each(Segment::check_in_place)
    }

    fn is_waiting_for_room(&self) -> bool {
        self.tail.lock().waiting_for_room
    }
}
