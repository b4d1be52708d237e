//! Where each sink goes on after a restart. One small file holds all, and is replaced whole.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::checked_file;
use crate::log::Position;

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
}

impl Bookmarks {
    pub fn load(path: PathBuf) -> anyhow::Result<Self> {
        Ok(Self { saved: checked_file::read(&path)?.unwrap_or_default(), path })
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
            checked_file::write(&self.path, &sinks)?;
            self.saved = sinks;
        }
        Ok(())
    }
}
