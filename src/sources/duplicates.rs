//! The ids of the latest messages, by which a retry is recognised.

use std::mem;

use burstline_core::event::Id;
use burstline_log::{Log, Offset};
use foldhash::HashSet;

use crate::storage::journal;
use crate::storage::journal::{Kind, Rejection};

/// The window for malformed frames. It is small, because the gateway repeats a refused frame within
/// seconds.
const MALFORMED_WINDOW: usize = 10_000;

/// A set that holds at least the last `size` ids, and at most twice as many.
pub struct DuplicateWindow {
    size: usize,
    newer: HashSet<Id>,
    older: HashSet<Id>,
}

impl DuplicateWindow {
    fn new(size: usize) -> Self {
        Self { size, newer: HashSet::default(), older: HashSet::default() }
    }

    /// Adds `id`, and returns whether it is new.
    pub fn insert(&mut self, id: Id) -> bool {
        if self.older.contains(&id) || !self.newer.insert(id) {
            return false;
        }
        if self.newer.len() == self.size {
            mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        true
    }

    /// Adds an id that is older than all so far, if there is room.
    fn recall(&mut self, id: Id) {
        if self.older.len() < self.size {
            self.older.insert(id);
        }
    }
}

/// Separate windows for messages and malformed frames, so that junk cannot evict real messages.
pub struct Duplicates {
    pub messages: DuplicateWindow,
    pub malformed: DuplicateWindow,
}

impl Duplicates {
    pub fn new(size: usize) -> Self {
        Self {
            messages: DuplicateWindow::new(size),
            malformed: DuplicateWindow::new(MALFORMED_WINDOW),
        }
    }

    /// Reads the journal backwards, a segment at a time, until the window is full.
    pub fn recall(journal: &Log, size: usize) -> Result<Self, burstline_log::Error> {
        let mut seen = Self::new(size);
        for segment in (journal.start().segment()..=journal.end().segment()).rev() {
            let mut reader = journal.reader(Offset::start_of(segment));
            let mut found = Vec::new();
            while let Some(entry) =
                journal::read_before(&mut reader, Offset::start_of(segment + 1))?
            {
                match entry.header.kind {
                    _ if entry.header.imported => {}
                    Kind::Mo(_) => found.push(entry.header.id),
                    Kind::Rejected(Rejection::Malformed) => {
                        seen.malformed.recall(fingerprint(&entry.frame))
                    }
                    Kind::Rejected(_) => {}
                }
            }
            found.into_iter().rev().for_each(|id| seen.messages.recall(id));
            if seen.messages.older.len() == size {
                break;
            }
        }
        Ok(seen)
    }
}

/// Returns the id of a frame that does not parse.
pub fn fingerprint(frame: &[u8]) -> Id {
    Id::hash(&[b"malformed", frame])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_ids_are_always_known_and_the_window_is_bounded() {
        let id = |n: u128| Id(n.to_be_bytes());
        let mut window = DuplicateWindow::new(10);
        for n in 0..100 {
            assert!(window.insert(id(n)));
            assert!((n.saturating_sub(9)..=n).all(|old| !window.insert(id(old))));
            assert!(window.newer.len() + window.older.len() < 20);
        }
    }
}
