//! How much room the disk has.

use std::path::Path;

use anyhow::{Context, ensure};
use bytesize::ByteSize;

use crate::storage::data_dir;

pub fn free(folder: &Path) -> anyhow::Result<u64> {
    let disk = rustix::fs::statvfs(folder).context("cannot tell how full the disk is")?;
    // Some file systems report no size.
    Ok(if disk.f_blocks == 0 { u64::MAX } else { disk.f_bavail.saturating_mul(disk.f_frsize) })
}

/// The free space that retention needs for a checkpoint, before it can delete anything.
pub fn checkpoint_room(folder: &Path) -> u64 {
    folder.join(data_dir::INDEX).metadata().map_or(0, |index| index.len())
}

pub fn ensure_room_for_checkpoint(folder: &Path) -> anyhow::Result<()> {
    let needed = checkpoint_room(folder);
    ensure!(free(folder)? > needed, "the checkpoint needs {} of room", ByteSize(needed));
    Ok(())
}
