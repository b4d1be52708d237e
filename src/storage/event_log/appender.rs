//! The writer's side of the event log, on disk or in a cluster.

use std::time::Duration;

use burstline_core::partition::SlotSet;
use burstline_log::{Offset, Writer};

/// A writer of the event log, with one lane for each set of devices. A commit stores the records of
/// each lane atomically.
pub trait Appender: Send {
    fn lanes(&self) -> Vec<SlotSet>;

    /// Whether the lane has room for `bytes` more. If it has not, the caller must commit first.
    fn has_room(&self, lane: usize, bytes: usize) -> bool;

    /// Adds a record whose body `write` appends. The offset may be relative until the commit.
    fn append(&mut self, lane: usize, write: &dyn Fn(&mut Vec<u8>)) -> Offset;

    fn pending_bytes(&self) -> usize;

    /// Returns once the records are durable and visible to readers. After an error, the appender
    /// accepts no more records.
    fn commit(&mut self) -> Result<(), burstline_log::Error>;

    /// Whether any thread may commit, and end the process if that fails. A cluster's commits are
    /// paced, and a node outlives their failure, so only the committer's own thread does them.
    fn can_commit_inline(&self) -> bool {
        false
    }

    /// How long to gather records before the next commit, unless its batch fills sooner.
    fn commit_pause(&self) -> Duration {
        Duration::ZERO
    }

    /// Turns an offset that was relative before the last commit into its final value.
    fn resolve(&self, lane: usize, offset: Offset) -> Offset;
}

impl Appender for Writer {
    fn lanes(&self) -> Vec<SlotSet> {
        vec![SlotSet::ALL]
    }

    fn has_room(&self, _: usize, _: usize) -> bool {
        true
    }

    fn append(&mut self, _: usize, write: &dyn Fn(&mut Vec<u8>)) -> Offset {
        Writer::append(self, write)
    }

    fn pending_bytes(&self) -> usize {
        Writer::pending_bytes(self)
    }

    fn commit(&mut self) -> Result<(), burstline_log::Error> {
        Writer::commit(self)
    }

    fn can_commit_inline(&self) -> bool {
        true
    }

    fn resolve(&self, _: usize, offset: Offset) -> Offset {
        offset
    }
}
