//! Opening the logs and the index.
//!
//! On disk, each follower's saved cursor is read before the log that it follows. Recovery needs the
//! cursor to tell a damaged end from an incomplete last write.

use std::fs;
use std::sync::Arc;

use anyhow::{Context, ensure};
use burstline_core::partition::SlotSet;
use burstline_log::{Backend, Log, Offset, Writer};

use crate::cluster::{Cluster, StreamLog};
use crate::config::Config;
use crate::pipeline::delivery::SinkCursors;
use crate::storage::data_dir::DataDir;
use crate::storage::index::{Database, Index};
use crate::storage::{CleanShutdown, data_dir};
use crate::system::files;

/// The storage of a server that runs alone.
pub struct LocalStorage {
    pub journal: Writer,
    pub event_log: Writer,
    pub index: Index,
    pub sink_cursors: SinkCursors,
}

impl LocalStorage {
    pub fn open(data_dir: &DataDir, config: &Config) -> anyhow::Result<Self> {
        Self::open_with(data_dir, |name, seen| {
            data_dir.log(name, config.storage.segment_size, seen)
        })
    }

    /// Opens the storage with `open_log`, which gets a log's name and the furthest offset that its
    /// followers have seen.
    pub fn open_with(
        data_dir: &DataDir,
        open_log: impl Fn(&str, Offset) -> anyhow::Result<Writer>,
    ) -> anyhow::Result<Self> {
        CleanShutdown::remove(data_dir).context("cannot write to the data directory")?;
        let sink_cursors = SinkCursors::load(data_dir.join(data_dir::SINK_CURSORS))?;
        let database =
            Database::open(&data_dir.join(data_dir::INDEX), data_dir.join(data_dir::CHECKPOINT))?;
        let event_log =
            open_log(data_dir::EVENT_LOG, database.offset().max(sink_cursors.furthest()))?;
        let index = database.attach(event_log.log().clone())?;
        index.forget_deleted()?;
        let progress = index.progress(SlotSet::ALL)?;
        let journal = open_log(data_dir::JOURNAL, progress.furthest())?;
        journal.log().reaches_back_to(progress.cursor)?;
        Ok(Self { journal, event_log, index, sink_cursors })
    }
}

/// Refuses a start that would leave messages behind, or send the same ones from two places.
pub fn check_data_location(data_dir: &DataDir, config: &Config) -> anyhow::Result<()> {
    let (folder, marker) = (config.data_dir.display(), data_dir.join(data_dir::MOVED));
    if config.cluster.is_some() {
        ensure!(
            marker.exists() || !data_dir.join(data_dir::JOURNAL).exists(),
            "{folder} holds the data of a server that ran alone; \
             move it into the cluster with `burstline join`, or set `data_dir` to another"
        );
        Ok(())
    } else {
        ensure_not_moved(data_dir, "set `[cluster]`")
    }
}

/// Fails if the data has moved into a cluster. The old logs would send again what the cluster has
/// sent.
pub fn ensure_not_moved(data_dir: &DataDir, fix: &str) -> anyhow::Result<()> {
    let marker = data_dir.join(data_dir::MOVED);
    ensure!(
        !marker.exists(),
        "the data in {} has moved into a cluster; {fix}, or, if that cluster has never run, delete {}",
        files::folder_of(&marker).display(),
        marker.display()
    );
    Ok(())
}

/// Opens a node's journal, event log and index. It refuses streams that do not match one another,
/// as after a manual purge or a bad restore.
pub fn open_cluster(
    data_dir: &DataDir,
    cluster: &Cluster,
) -> anyhow::Result<(Log, Arc<StreamLog>, Index)> {
    let journal = cluster.journal()?;
    // The start is taken before the event log is read, so that what retention deletes meanwhile
    // does not count.
    let (start, event_log) = (journal.start(), cluster.event_log()?);
    let index = cluster_index(data_dir, cluster, &event_log)?;
    let progress = index.progress(SlotSet::ALL)?;
    if progress.cursor < start {
        let reason = "it was deleted before it was decoded; restore a backup";
        return Err(journal.damaged(progress.cursor, reason).into());
    }
    journal.ensure_reaches(progress.furthest())?;
    Ok((Log::new(journal), event_log, index))
}

/// Opens the node's index if it matches the stream, or else builds one from the cluster's
/// checkpoint. The returned index has read the log to its end.
fn cluster_index(
    data_dir: &DataDir,
    cluster: &Cluster,
    log: &Arc<StreamLog>,
) -> anyhow::Result<Index> {
    let folder = data_dir.cache_for(&cluster.id)?;
    let checkpoint = folder.join("checkpoint");
    let open = || Database::open(&folder.join(data_dir::INDEX), checkpoint.clone());
    let fits = |at: Offset| at != Offset::START && (log.start()..=log.end()).contains(&at);
    let database = match open().ok().filter(|database| fits(database.offset())) {
        Some(database) => database,
        None => {
            fs::remove_dir_all(&folder)?;
            data_dir.cache_for(&cluster.id)?;
            cluster.fetch_checkpoint(&checkpoint)?;
            open()?
        }
    };
    log.ensure_reaches(database.offset())?;
    let index = database.attach(Log::new(log.clone()))?;
    index.forget_deleted()?;
    Ok(index)
}
