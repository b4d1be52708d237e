//! Opening what is on disk.
//!
//! Each follower's saved position is opened before the log that it follows, because it tells a
//! damaged end from a torn one.

use anyhow::Context;

use crate::config::Config;
use crate::data_dir::{self, DataDir};
use crate::decode::States;
use crate::index::{Database, Index, Progress};
use crate::journal;
use crate::log::{Position, Writer};
use crate::sink::Bookmarks;
use crate::storage::Seal;
use crate::time::Time;

pub struct Store {
    pub journal: Writer,
    pub event_log: Writer,
    pub index: Index,
    pub bookmarks: Bookmarks,
    pub progress: Progress,
}

impl Store {
    /// Also fills `states` with what plugins had stored.
    pub fn open(data_dir: &DataDir, config: &Config, states: &mut States) -> anyhow::Result<Self> {
        Self::open_with(data_dir, states, |name, seen| {
            data_dir.log(name, config.storage.segment_size, seen)
        })
    }

    /// `open_log` is given the log's name, and how far its followers have seen it reach.
    pub fn open_with(
        data_dir: &DataDir,
        states: &mut States,
        open_log: impl Fn(&str, Position) -> anyhow::Result<Writer>,
    ) -> anyhow::Result<Self> {
        Seal::remove(data_dir).context("cannot write to the data directory")?;
        let bookmarks = Bookmarks::load(data_dir.join(data_dir::BOOKMARKS))?;
        let database =
            Database::open(&data_dir.join(data_dir::INDEX), data_dir.join(data_dir::CHECKPOINT))?;
        let event_log =
            open_log(data_dir::EVENT_LOG, database.position().max(bookmarks.furthest()))?;
        let index = database.attach(event_log.log().clone())?;
        index.forget_deleted()?;
        let progress = index.progress()?;
        let journal = open_log(data_dir::JOURNAL, progress.furthest())?;
        journal.log().reaches_back_to(progress.floor)?;

        // State that has expired by the clock may still be due to a message that waits here.
        let waiting =
            journal::read_before(&mut journal.log().reader(progress.floor), journal.log().end())?;
        let now = waiting.map_or_else(Time::now, |entry| entry.header.received_at);
        index.states(now, |customer, imei, change| {
            states.table(customer, change.plugin).set(imei, change.value, now)
        })?;
        Ok(Self { journal, event_log, index, bookmarks, progress })
    }
}
