//! `[sinks.NAME]`

use std::path::{Path, PathBuf};

use serde::Deserialize;

/// Somewhere that events go. The variant is the table's `type`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Sink {
    File(FileSink),
}

/// One JSON object a line.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FileSink {
    /// Created with its folder if missing. No other sink may write to it.
    pub path: PathBuf,
}

impl Sink {
    /// Whether a receiver can tell a replayed event from a new message.
    pub fn shows_revisions(&self) -> bool {
        match self {
            Self::File(_) => true,
        }
    }

    pub(super) fn anchor(&mut self, folder: &Path) {
        match self {
            Self::File(file) => file.path = folder.join(&file.path),
        }
    }
}
