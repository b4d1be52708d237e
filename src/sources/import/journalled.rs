//! The ids of the messages in the journal: the live ones, and imported ones with no event yet.
//!
//! They are collected only when something is imported, so live traffic pays nothing for them. They
//! are in a file with no name, which disappears when the process ends.

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::Context;
use burstline_core::event::Id;
use burstline_log::{Log, Offset, Reader};
use rusqlite::Connection;

use crate::storage::journal;
use crate::storage::journal::Kind;

/// A set of the message ids in the journal, in a temporary SQLite file.
pub struct Journalled {
    reader: Reader,
    folder: PathBuf,
    /// The ids of all entries before the reader's offset.
    table: Option<Connection>,
}

impl Journalled {
    pub fn new(journal: &Log, folder: PathBuf) -> Self {
        Self { reader: journal.reader(Offset::START), folder, table: None }
    }

    /// Reads the new entries, and returns whether it reached the end by `deadline`.
    pub fn catch_up(&mut self, deadline: Instant) -> anyhow::Result<bool> {
        // A table that has failed is not put back, and the next one starts from the beginning.
        let table = match self.table.take() {
            Some(table) => table,
            None => {
                self.reader.seek(self.reader.log().start());
                create(&self.folder).context("cannot create the import's temporary file")?
            }
        };
        let (end, mut is_done) = (self.reader.log().end(), true);
        let mut insert = table.prepare_cached("INSERT OR IGNORE INTO ids VALUES (?)")?;
        while is_done && let Some(entry) = journal::read_before(&mut self.reader, end)? {
            if let Kind::Mo(_) = entry.header.kind {
                insert.execute([entry.header.id.0])?;
            }
            is_done = Instant::now() < deadline;
        }
        drop(insert);
        self.reader.release_buffers();
        self.table = Some(table);
        Ok(is_done)
    }

    /// Whether the journal had `id` at the last [`Journalled::catch_up`].
    pub fn contains(&self, id: Id) -> anyhow::Result<bool> {
        let table = self.table.as_ref().context("the journal has not been read")?;
        Ok(table.prepare_cached("SELECT 1 FROM ids WHERE id = ?")?.exists([id.0])?)
    }
}

/// Creates the table. Its one transaction never ends, so SQLite writes only what its cache cannot
/// hold.
fn create(folder: &Path) -> anyhow::Result<Connection> {
    let file = tempfile::NamedTempFile::new_in(folder)?;
    let table = Connection::open(file.path())?;
    table.execute_batch(
        "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -1024;
         BEGIN; CREATE TABLE ids (id BLOB PRIMARY KEY) WITHOUT ROWID",
    )?;
    Ok(table)
}
