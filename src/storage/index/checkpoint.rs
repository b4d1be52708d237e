//! A durable copy of the index, which replaces the segments that retention has deleted.
//!
//! ```text
//! an SQLite file, the offset that it reaches (i64), CRC-32 of both (u32); little-endian
//! ```
//!
//! Unlike the index it cannot be rebuilt, so a later release has to migrate it.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use anyhow::Context;
use burstline_log::Offset;
use rusqlite::Connection;

use crate::storage::checked_file::{copy, damaged};
use crate::system::files::sync_folder_of;

const TRAILER: u64 = 12;

/// Writes the checkpoint. `sql` must have just committed every record before `offset`.
pub fn write(sql: &Connection, offset: Offset, path: &Path) -> anyhow::Result<()> {
    let draft = path.with_extension("new");
    let write = || -> anyhow::Result<()> {
        let mut file = OpenOptions::new()
            .read(true)
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&draft)?;
        sql.execute_batch("COMMIT")?;
        let copied = sql.execute("VACUUM INTO ?", [draft.to_string_lossy()]);
        sql.execute_batch("BEGIN")?;
        copied?;
        file.write_all_at(&offset.to_i64().to_le_bytes(), file.metadata()?.len())?;
        let checksum = copy(&file, io::sink())?;
        file.write_all(&checksum.to_le_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        Ok(sync_folder_of(path)?)
    };
    write()
        .inspect_err(|_| _ = fs::remove_file(&draft))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Returns the offset that the checkpoint reaches, if there is a checkpoint.
pub fn offset(path: &Path) -> anyhow::Result<Option<Offset>> {
    let file = match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        opened => opened.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let mut bytes = [0; 8];
    file.read_exact_at(&mut bytes, file.metadata()?.len().saturating_sub(TRAILER))
        .map_err(|_| damaged(path))?;
    Ok(Some(Offset::from_i64(i64::from_le_bytes(bytes))))
}

/// Like [`offset`], but also verifies the checksum of the whole file.
pub fn verify(path: &Path) -> anyhow::Result<Option<Offset>> {
    let Some(offset) = offset(path)? else { return Ok(None) };
    let (file, mut stated) = (File::open(path)?, [0; 4]);
    let checksum = copy((&file).take(file.metadata()?.len().saturating_sub(4)), io::sink())?;
    let is_valid = (&file).read_exact(&mut stated).is_ok() && checksum.to_le_bytes() == stated;
    if is_valid { Ok(Some(offset)) } else { Err(damaged(path)) }
}

/// Creates a new index file from the checkpoint.
pub fn restore(path: &Path, index: &Path) -> anyhow::Result<()> {
    let file = File::open(path)?;
    let restored = OpenOptions::new().write(true).create_new(true).mode(0o600).open(index)?;
    copy((&file).take(file.metadata()?.len() - TRAILER), &restored)?;
    Ok(restored.sync_all()?)
}
