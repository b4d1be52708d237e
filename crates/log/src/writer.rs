//! Group commit: records gather in memory, and one write makes them all durable.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use crossbeam_channel::Receiver;

use super::disk::Blocks;
use super::format::{self, FRAME_HEADER, Header, Tag};
use super::local::Local;
use super::segments::Segment;
use super::{BLOCK, Backend, Error, Log, Offset};

/// The one writer of a log.
pub struct Writer {
    local: Arc<Local>,
    log: Log,
    segment: Segment,
    segment_size: usize,
    /// The segment after this one, once it has been asked for.
    spare: Option<Receiver<Result<Segment, Error>>>,
    /// Where the last synced batch ended.
    end: Offset,
    /// The open batch. Its last frame gets its header when the next one, or the commit, comes.
    batch: Vec<u8>,
    batch_start: Offset,
    last_frame: usize,
    blocks: Blocks,
    failed: bool,
}

impl Writer {
    pub(super) fn new(local: Arc<Local>) -> Result<Self, Error> {
        let end = local.end();
        let segment = local.segments.expect(end.segment())?;
        *local.active.lock() = Some(segment.clone());
        Ok(Self {
            segment_size: segment.size()?,
            segment,
            log: Log::new(local.clone()),
            local,
            spare: None,
            end,
            batch: Vec::new(),
            batch_start: end,
            last_frame: 0,
            blocks: Blocks::zeroed(BLOCK),
            failed: false,
        })
    }

    /// The readers' side of this log.
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// Adds a record to the open batch. `write` appends its body to the buffer it is given.
    pub fn append(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> Offset {
        if self.batch.is_empty() {
            self.batch_start = self.next_batch_start();
            self.batch.extend(format::begin_frame(self.batch_start, self.end));
        } else {
            self.finish_frame(Tag::Record);
        }
        self.last_frame = self.batch.len();
        self.batch.extend([0; FRAME_HEADER]);
        write(&mut self.batch);
        self.batch_start.plus(self.last_frame)
    }

    /// The size of the open batch.
    pub fn pending_bytes(&self) -> usize {
        self.batch.len()
    }

    /// Returns once the open batch is on stable storage, and shows it to the followers.
    pub fn commit(&mut self) -> Result<(), Error> {
        if self.failed {
            return Err(Error::Failed);
        }
        if self.batch.is_empty() {
            return Ok(());
        }
        loop {
            match self.write_batch() {
                Err(error) if error.is_for_lack_of_room() => {
                    if !self.local.is_waiting_for_room.swap(true, Relaxed) {
                        tracing::error!("{error}; waiting for room");
                    }
                    self.local.segments.wait_for_room();
                }
                written => return written.inspect_err(|_| self.failed = true),
            }
        }
    }

    /// Waits for the segment that is being prepared, so that nothing of this log is still written.
    pub fn close(self) {
        // A spare that could not be made is not needed.
        let _ = self.spare.map(|spare| spare.recv());
    }

    fn write_batch(&mut self) -> Result<(), Error> {
        self.finish_frame(Tag::Last);
        let start = self.batch_start;
        if start.segment() != self.segment.number() {
            self.rotate()?;
        }

        let padded = self.batch.len().next_multiple_of(BLOCK);
        if self.blocks.len() < padded {
            self.blocks = Blocks::zeroed(padded.next_power_of_two());
        }
        let (data, padding) = self.blocks[..padded].split_at_mut(self.batch.len());
        data.copy_from_slice(&self.batch);
        padding.fill(0);
        assert!(start >= self.end && start == start.next_block(), "a batch overwrites synced data");
        assert_eq!(start.segment(), self.segment.number(), "a batch goes to another segment");
        self.segment.store(&self.blocks[..padded], start.byte_offset())?;
        self.segment.check_not_deleted()?;

        self.end = start.plus(padded);
        self.local.is_waiting_for_room.store(false, Relaxed);
        self.local.tail.publish(start, Bytes::copy_from_slice(&self.batch));
        self.local.followers.lock().wake();
        self.batch.clear();
        let needs_spare = self.end.byte_offset() > self.segment_size / 2 || self.should_seal();
        if needs_spare && self.spare.is_none() {
            self.spare = Some(self.prepare_next()?);
        }
        Ok(())
    }

    /// Where the next batch will lie. Records get their offsets before the size of the batch is
    /// known, so the writer leaves a segment a little early. A batch that overruns it extends the file.
    fn next_batch_start(&self) -> Offset {
        let is_full = self.end.byte_offset() >= self.segment_size - self.segment_size / 32;
        let has_spare = self.spare.as_ref().is_some_and(|spare| !spare.is_empty());
        if !(is_full || (has_spare && self.should_seal())) {
            self.end
        } else {
            Offset::start_of(self.end.segment() + 1)
        }
    }

    fn should_seal(&self) -> bool {
        self.end.segment() < self.local.seal_before.load(Relaxed)
    }

    fn finish_frame(&mut self, tag: Tag) {
        let offset = self.batch_start.plus(self.last_frame);
        let (header, body) = self.batch[self.last_frame..].split_at_mut(FRAME_HEADER);
        header.copy_from_slice(&Header::new(offset, tag, body).0);
    }

    fn rotate(&mut self) -> Result<(), Error> {
        let spare = self.spare.take().map_or_else(|| self.prepare_next(), Ok)?;
        self.segment = match spare.recv().map_err(|_| Error::Failed)? {
            // There may be room by now.
            Err(error) if error.is_for_lack_of_room() => {
                self.local.segments.create(self.segment.number() + 1)?
            }
            prepared => prepared?,
        };
        self.segment.check_in_place()?;
        *self.local.active.lock() = Some(self.segment.clone());
        self.segment_size = self.segment.size()?;
        Ok(())
    }

    fn prepare_next(&self) -> Result<Receiver<Result<Segment, Error>>, Error> {
        self.local.segments.prepare(self.segment.number() + 1)
    }
}
