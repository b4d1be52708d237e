//! The writer's side of the event log, on disk or in a cluster.

use std::time::Duration;

use burstline_core::partition::SlotSet;
use burstline_log::{Offset, Writer};

/// It has a lane for each set of devices. A commit stores each lane's records whole or not at all.
pub trait Appender: Send {
    fn lanes(&self) -> Vec<SlotSet>;

    /// If not, there has to be a commit first.
    fn has_room(&self, lane: usize, bytes: usize) -> bool;

    /// `write` appends the record's body. The position may be relative until the commit.
    fn append(&mut self, lane: usize, write: &dyn Fn(&mut Vec<u8>)) -> Offset;

    fn pending_bytes(&self) -> usize;

    /// Returns once all is durable, and readers see it. After an error it takes no more.
    fn commit(&mut self) -> Result<(), burstline_log::Error>;

    /// How long to gather records before the next commit, unless its batch fills sooner.
    fn rest(&self) -> Duration {
        Duration::ZERO
    }

    /// What a position from before the last commit has become.
    fn settle(&self, lane: usize, offset: Offset) -> Offset;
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

    fn settle(&self, _: usize, offset: Offset) -> Offset {
        offset
    }
}
