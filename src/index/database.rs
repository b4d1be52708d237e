//! Opening the index's file, or making it anew.

use std::fs;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use parking_lot::Mutex;
use rusqlite::Connection;

use super::view::View;
use super::{Index, checkpoint};
use crate::log::{Log, Position};

const VERSION: i32 = 1;
const SCHEMA: &str = include_str!("schema.sql");

/// The file, before the log that it views has been opened.
pub struct Database {
    view: View,
    checkpoint: PathBuf,
}

impl Database {
    pub fn open(path: &Path, checkpoint: PathBuf) -> anyhow::Result<Self> {
        let base = checkpoint::position(&checkpoint)?;
        let existing = connect(path).inspect_err(|why| {
            tracing::warn!("rebuilding {} from the event log: {why}", path.display())
        });
        let view = match existing {
            Ok(view) if base.is_none_or(|base| base <= view.position) => view,
            unfit => {
                checkpoint::verify(&checkpoint)?;
                drop(unfit);
                for suffix in ["", "-wal", "-shm"] {
                    // If one stays, what follows says so.
                    let _ = fs::remove_file(format!("{}{suffix}", path.display()));
                }
                let rebuild = || {
                    base.map(|_| checkpoint::restore(&checkpoint, path)).transpose()?;
                    connect(path)
                };
                rebuild().with_context(|| format!("cannot rebuild {}", path.display()))?
            }
        };
        Ok(Self { view, checkpoint })
    }

    /// How far into the event log it reaches.
    pub fn position(&self) -> Position {
        self.view.position
    }

    pub fn attach(self, log: Log) -> anyhow::Result<Index> {
        log.reaches_back_to(self.view.position)?;
        Ok(Index { view: Arc::new(Mutex::new(self.view)), checkpoint: self.checkpoint.into(), log })
    }
}

fn connect(path: &Path) -> anyhow::Result<View> {
    // SQLite would let everyone read the file.
    fs::OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
    let sql = Connection::open(path)?;
    sql.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA cache_size = -2048",
    )?;
    sql.set_prepared_statement_cache_capacity(64);
    match sql.pragma_query_value(None, "user_version", |row| row.get(0))? {
        0 => {
            sql.execute_batch(&format!("BEGIN; {SCHEMA}; PRAGMA user_version = {VERSION}; COMMIT"))?
        }
        VERSION => {}
        other => anyhow::bail!("it has format version {other}, and this release reads {VERSION}"),
    }
    let verdict: String = sql.pragma_query_value(None, "quick_check", |row| row.get(0))?;
    ensure!(verdict == "ok", "it is damaged");
    View::new(sql)
}
