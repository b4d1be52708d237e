//! Where each sink goes on after a restart. One small file holds all, and is replaced whole.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};

use crate::data_dir;
use crate::log::Position;

const VERSION: u32 = 1;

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

#[derive(Serialize, Deserialize)]
struct Content<S> {
    version: u32,
    sinks: S,
}

/// The file, and what it holds.
pub struct Bookmarks {
    path: PathBuf,
    saved: BTreeMap<String, Bookmark>,
}

impl Bookmarks {
    pub fn load(path: PathBuf) -> anyhow::Result<Self> {
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Ok(Self { path, saved: BTreeMap::new() });
            }
            read => read.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let damaged = |cause| {
            anyhow::anyhow!(
                "{} is damaged: {cause}; restore it, or delete it to start every sink at the present",
                path.display()
            )
        };
        let Content::<serde_json::Value> { version, sinks } =
            serde_json::from_slice(&bytes).map_err(damaged)?;
        if version > VERSION {
            bail!(
                "{} has format version {version}, and this release reads up to {VERSION}; run a newer burstline",
                path.display()
            );
        }
        Ok(Self { saved: serde_json::from_value(sinks).map_err(damaged)?, path })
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
            data_dir::replace(
                &self.path,
                &serde_json::to_vec(&Content { version: VERSION, sinks: &sinks })?,
            )?;
            self.saved = sinks;
        }
        Ok(())
    }
}
