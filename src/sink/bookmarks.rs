//! Where each sink goes on after a restart. One small file holds all, and is replaced whole.
//!
//! In a cluster the cursors are kept with their partitions, and only the files' marks count here.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::checked_file;
use crate::cluster::SharedCursors;
use crate::log::Position;
use crate::partition::Frontier;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bookmark {
    /// The sink has, safely, every event of its own before this position.
    pub cursor: Position,
    /// For a file sink: its file when it held just those events.
    pub file: Option<FileMark>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct FileMark {
    pub inode: u64,
    pub len: u64,
}

/// The file, and what it holds.
pub struct Bookmarks {
    path: PathBuf,
    saved: BTreeMap<String, Bookmark>,
    shared: Option<SharedCursors>,
}

impl Bookmarks {
    pub fn load(path: PathBuf) -> anyhow::Result<Self> {
        Ok(Self { saved: checked_file::read(&path)?.unwrap_or_default(), path, shared: None })
    }

    pub fn shared(path: PathBuf, mut cursors: SharedCursors) -> anyhow::Result<Self> {
        // A sink counts as saved from here on, so it needs a cursor in every one of the partitions.
        cursors.advance(&cursors.earliest())?;
        // Without the marks, a file sink repeats a little more.
        let local = Self::load(path.clone()).map(|local| local.saved).unwrap_or_default();
        let saved = cursors.earliest().into_iter().map(|(sink, cursor)| {
            let file = local.get(&sink).and_then(|bookmark| bookmark.file);
            (sink, Bookmark { cursor, file })
        });
        Ok(Self { path, saved: saved.collect(), shared: Some(cursors) })
    }

    /// In a cluster, which of the events from its bookmark on are due to the sink.
    pub fn frontier(&self, sink: &str) -> Option<Frontier> {
        self.shared.as_ref().map(|shared| shared.frontier(sink))
    }

    /// Where each sink would go on after a crash, in whichever partition it is furthest behind.
    pub fn cursors(&self) -> anyhow::Result<BTreeMap<String, Position>> {
        match &self.shared {
            Some(shared) => Ok(shared.of_all()?.earliest()),
            None => Ok(cursors_of(&self.saved)),
        }
    }

    /// Has each of `sinks` go on from `cursor`.
    pub fn rewind<'a>(
        &mut self,
        sinks: impl Iterator<Item = &'a String>,
        cursor: Position,
    ) -> anyhow::Result<()> {
        self.save(sinks.map(|name| (name.clone(), Bookmark { cursor, file: None })).collect())
    }

    pub fn saved(&self) -> &BTreeMap<String, Bookmark> {
        &self.saved
    }

    /// The furthest position of the event log that a sink has seen.
    pub fn furthest(&self) -> Position {
        self.saved.values().map(|bookmark| bookmark.cursor).fold(Position::START, Position::max)
    }

    pub fn save(&mut self, sinks: BTreeMap<String, Bookmark>) -> anyhow::Result<()> {
        if sinks != self.saved {
            self.shared.iter_mut().try_for_each(|shared| shared.advance(&cursors_of(&sinks)))?;
            checked_file::write(&self.path, &sinks)?;
            self.saved = sinks;
        }
        Ok(())
    }
}

fn cursors_of(bookmarks: &BTreeMap<String, Bookmark>) -> BTreeMap<String, Position> {
    bookmarks.iter().map(|(sink, bookmark)| (sink.clone(), bookmark.cursor)).collect()
}
