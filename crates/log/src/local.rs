//! A log on a local disk.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use crossbeam_channel::Receiver;
use parking_lot::Mutex;

use super::compacted::Builder;
use super::scan::Scan;
use super::segments::{Segment, Segments};
use super::tail::Tail;
use super::{
    Backend, Disk, Error, Followers, InlineStep, Offset, Scanner, SegmentFile, recovery, segments,
};

pub(crate) struct Local {
    pub segments: Segments,
    pub tail: Arc<Tail>,
    pub followers: Mutex<Followers>,
    /// The segment that the writer has open.
    pub active: Mutex<Option<Segment>>,
    /// The disk is full, and the writer waits.
    pub is_waiting_for_room: AtomicBool,
    /// The writer leaves a segment with a lower number as soon as the next one is ready.
    pub seal_before: AtomicU32,
    /// Held while a segment is deleted or replaced, so that compaction cannot bring one back.
    names: Mutex<()>,
}

impl Local {
    pub(crate) fn open(
        disk: Arc<dyn Disk>,
        segment_size: usize,
        seen: Offset,
    ) -> Result<Arc<Self>, Error> {
        let segments = Segments::new(disk, segment_size);
        let Range { start, end } = recovery::recover(&segments, seen)?;
        Ok(Arc::new(Self {
            segments,
            tail: Arc::new(Tail::new(start, end)),
            followers: Mutex::default(),
            active: Mutex::default(),
            is_waiting_for_room: AtomicBool::new(false),
            seal_before: AtomicU32::new(0),
            names: Mutex::default(),
        }))
    }
}

impl Backend for Local {
    fn start(&self) -> Offset {
        self.tail.start()
    }

    fn end(&self) -> Offset {
        self.tail.end()
    }

    fn scanner(self: Arc<Self>) -> Box<dyn Scanner> {
        Box::new(Scan::new(self.segments.clone(), self.tail.clone()))
    }

    fn subscribe(&self) -> Receiver<()> {
        self.followers.lock().add(None)
    }

    fn subscribe_with(&self, step: InlineStep) -> Receiver<()> {
        self.followers.lock().add(Some(step))
    }

    fn is_recent(&self, offset: Offset) -> bool {
        self.tail.is_recent(offset)
    }

    /// Counts each segment at the size that is configured now.
    fn bytes_after(&self, offset: Offset) -> u64 {
        let size = self.segments.size() as u64;
        let bytes_before = |at: Offset| u64::from(at.segment()) * size + at.byte_offset() as u64;
        bytes_before(self.end()).saturating_sub(bytes_before(offset))
    }

    fn files(&self) -> Result<Vec<SegmentFile>, Error> {
        let active = self.end().segment();
        let describe = |number| {
            let (size, written_at) = self.segments.describe(number)?;
            Ok(SegmentFile { number, size, written_at, is_sealed: number < active })
        };
        self.segments.numbers()?.into_iter().flatten().map(describe).collect()
    }

    fn delete_before(&self, segment: u32) -> Result<(), Error> {
        let _names = self.names.lock();
        let first = self.segments.numbers()?.map_or(0, |numbers| *numbers.start());
        (first..segment.min(self.end().segment())).try_for_each(|number| {
            // The start moves first, so that a reader that misses the file knows why.
            self.tail.advance_start(Offset::start_of(number + 1));
            self.segments.delete(number)
        })
    }

    fn seal(&self) {
        let end = self.end();
        if end > Offset::start_of(end.segment()) {
            self.seal_before.store(end.segment() + 1, Relaxed);
        }
    }

    fn compact(&self, number: u32) -> Result<(), Error> {
        assert!(number < self.end().segment(), "a segment is compacted before it is sealed");
        let Some(segment) = self.segments.open(number)?.filter(|it| !it.is_compacted()) else {
            return Ok(());
        };
        let failed = |cause| self.segments.failed("compact", &segments::name(number))(cause);
        let mut builder = Builder::new(number).map_err(failed)?;
        let mut scan = Scan::new(self.segments.clone(), self.tail.clone());
        let mut cursor = Offset::start_of(number);
        while let Some(record) = scan.read_before(&mut cursor, Offset::start_of(number + 1))? {
            builder.push(&record).map_err(failed)?;
        }
        self.segments
            .write_compacted(number, &builder.finish(segment.links()?).map_err(failed)?)?;

        let _names = self.names.lock();
        if number < self.start().segment() {
            self.segments.discard_compacted();
            return Ok(());
        }
        self.segments.replace_with_compacted(number)
    }

    fn damaged(&self, offset: Offset, reason: &'static str) -> Error {
        self.segments.damaged(offset, reason)
    }

    fn check_in_place(&self) -> Result<(), Error> {
        // Retention may delete a segment as soon as the writer has left it, which takes this lock.
        self.active.lock().iter().try_for_each(Segment::check_in_place)
    }

    fn is_waiting_for_room(&self) -> bool {
        self.is_waiting_for_room.load(Relaxed)
    }
}
