//! A view of the event log in SQLite, for queries and a quick start.
//!
//! It holds nothing of its own. It is written lazily, with the position that it has reached in the
//! same transaction. If it is missing or damaged it is rebuilt, from the [`checkpoint`] if
//! retention has deleted the start of the log.

mod checkpoint;
mod columns;
mod database;
mod dead_letters;
mod devices;
mod events;
mod gaps;
mod imported;
mod mt;
mod replayed;
mod view;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use burstline_core::partition::SlotSet;
use burstline_core::time::Time;
use burstline_directip::Imei;
use burstline_log::{Log, Offset, Record};
pub use checkpoint::verify as verify_checkpoint;
use columns::Device;
use crossbeam_channel::{RecvTimeoutError, Sender, select};
pub use database::Database;
pub use dead_letters::DeadLetterFilter;
pub use devices::{Summaries, Usage, UsageFilter};
pub use events::EventFilter;
use foldhash::HashMap;
pub use gaps::Gap;
pub use mt::MtFilter;
use parking_lot::{Mutex, MutexGuard};
use rusqlite::OptionalExtension;
use view::View;

use crate::storage::event_log::StateChange;
use crate::system::stage::Stage;

/// Short enough that the index reads the log from memory.
const READ_INTERVAL: Duration = Duration::from_millis(100);
/// Long enough that a busy device's row is written once for many of its events.
const COMMIT_INTERVAL: Duration = Duration::from_secs(10);

/// How far decoding has come.
#[derive(Clone, Debug)]
pub struct Progress {
    /// The devices that this is about. The others are for other nodes to decode.
    pub slots: SlotSet,
    /// Every journal entry before this has its event.
    pub cursor: Offset,
    /// The last decoded entry of each device that is past the floor. Rejected frames have no IMEI.
    pub ahead: HashMap<Option<Imei>, Offset>,
}

impl Progress {
    /// The furthest position of the journal that is known to have been synced.
    pub fn furthest(&self) -> Offset {
        self.ahead.values().map(|last| last.just_after()).fold(self.cursor, Offset::max)
    }
}

/// Clones share the view. Every query first reads the log to its end.
#[derive(Clone)]
pub struct Index {
    view: Arc<Mutex<View>>,
    checkpoint: Arc<Path>,
    log: Log,
}

impl Index {
    /// The event log.
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// Takes in all that the event log holds, and saves it.
    pub fn catch_up(&self) -> anyhow::Result<()> {
        self.current()?.commit()
    }

    /// As [`Index::catch_up`], and leaves all of it in the one file, which then stays as it is.
    pub fn settle(&self) -> anyhow::Result<()> {
        self.catch_up()?;
        self.view.lock().change(|view| {
            Ok(view.sql.execute_batch("COMMIT; PRAGMA wal_checkpoint(TRUNCATE); BEGIN")?)
        })
    }

    pub fn progress(&self, slots: SlotSet) -> anyhow::Result<Progress> {
        let view = self.current()?;
        let cursor = view.decode_cursors.clone().within(slots).earliest().unwrap_or(Offset::MAX);
        let decoded =
            view.devices.rows.iter().filter_map(|(imei, row)| Some((*imei, row.decoded?)));
        let ahead = decoded.filter(|(imei, last)| *last >= cursor && slots.has(*imei));
        Ok(Progress { slots, cursor, ahead: ahead.collect() })
    }

    /// A position of the journal before which all is decoded.
    pub fn decoded(&self) -> Offset {
        self.view.lock().decode_cursors.earliest().unwrap_or(Offset::START)
    }

    /// Where each device's latest event lies.
    pub fn latest_events(&self) -> anyhow::Result<HashMap<Imei, Offset>> {
        Ok(self
            .current()?
            .devices
            .rows
            .iter()
            .filter_map(|(imei, row)| Some(((*imei)?, row.latest)))
            .collect())
    }

    /// Visits the states of `share` with their customers, and forgets those that had expired by `now`.
    pub fn states(
        &self,
        now: Time,
        slots: SlotSet,
        mut visit: impl FnMut(&str, Imei, StateChange<'_>),
    ) -> anyhow::Result<()> {
        let (mut view, mut expired) = (self.current()?, Vec::new());
        let mut query =
            view.sql.prepare("SELECT customer, plugin, imei, value, expires, rowid FROM states")?;
        let mut rows = query.query([])?;
        while let Some(row) = rows.next()? {
            let (imei, expires) = (row.get::<_, Device>(2)?.imei()?, row.get(4)?);
            let value = Some((row.get_ref(3)?.as_blob()?, expires));
            match slots.has(Some(imei)) {
                true if now < expires => visit(
                    row.get_ref(0)?.as_str()?,
                    imei,
                    StateChange { plugin: row.get_ref(1)?.as_str()?, value },
                ),
                true => expired.push(row.get::<_, i64>(5)?),
                false => {}
            }
        }
        drop(rows);
        drop(query);
        view.change(|view| {
            Ok(expired
                .iter()
                .try_for_each(|row| view.run("DELETE FROM states WHERE rowid = ?", [row]))?)
        })
    }

    /// Where the latest replay of a journal entry lies.
    pub fn latest_revision(&self, frame: Offset) -> anyhow::Result<Option<Offset>> {
        let view = self.current()?;
        let mut query =
            view.sql.prepare_cached("SELECT position FROM revisions WHERE journal = ?")?;
        Ok(query.query_row([frame], |row| row.get(0)).optional()?)
    }

    /// Makes all that the log holds now independent of the log.
    pub fn checkpoint(&self) -> anyhow::Result<()> {
        let mut view = self.current()?;
        view.commit()?;
        view.change(|view| checkpoint::write(&view.sql, view.offset, &self.checkpoint))
    }

    /// The checkpoint's file, and how far into the log it reaches.
    pub fn last_checkpoint(&self) -> anyhow::Result<(&Path, Offset)> {
        Ok((&self.checkpoint, checkpoint::offset(&self.checkpoint)?.unwrap_or(Offset::START)))
    }

    /// Drops the rows that point at segments which are gone.
    pub fn forget_deleted(&self) -> anyhow::Result<()> {
        let stale = [
            "stretches WHERE first < ?",
            "revisions WHERE position < ?",
            "mt WHERE first < ?1 AND latest < ?1",
            "dead_letters WHERE first < ?1 AND latest < ?1",
        ];
        self.current()?.change(|view| {
            Ok(stale.iter().try_for_each(|rows| {
                view.run(&format!("DELETE FROM {rows}"), [self.log.start()])
            })?)
        })
    }

    /// Keeps the view near the end of the log, until the result is stopped.
    pub fn follow(&self) -> Follower {
        let (index, grown) = (self.clone(), self.log.subscribe());
        let (running, stop) = crossbeam_channel::bounded::<()>(0);
        let stage = Stage::spawn("index", move || {
            loop {
                select! {
                    recv(grown) -> _ => {}
                    recv(stop) -> _ => {}
                }
                let (commit_at, mut outcome) = (Instant::now() + COMMIT_INTERVAL, Ok(()));
                while Instant::now() < commit_at {
                    if stop.recv_timeout(READ_INTERVAL) == Err(RecvTimeoutError::Disconnected) {
                        return tolerate(index.catch_up());
                    }
                    outcome = outcome.and_then(|()| index.current().map(drop));
                }
                let _ = grown.try_recv();
                tolerate(outcome.and_then(|()| index.catch_up()))?;
            }
        });
        Follower { running, stage }
    }

    fn current(&self) -> anyhow::Result<MutexGuard<'_, View>> {
        let mut view = self.view.lock();
        view.read(&self.log).context("cannot update the index")?;
        Ok(view)
    }

    /// The record at each row's second position, unless retention has just deleted it.
    fn records_at(&self, rows: Vec<(Offset, Offset)>) -> anyhow::Result<Vec<(Offset, Record)>> {
        let mut reader = self.log.reader(Offset::START);
        let found = rows
            .into_iter()
            .map(|(first, latest)| Ok(reader.find(latest)?.map(|record| (first, record))));
        found.filter_map(Result::transpose).collect()
    }

    /// With the newest stretch in its table too.
    fn searchable(&self) -> anyhow::Result<MutexGuard<'_, View>> {
        let mut view = self.current()?;
        view.change(|view| {
            Ok(view.stretch.as_ref().map_or(Ok(()), |open| open.save(&view.sql))?)
        })?;
        Ok(view)
    }
}

/// Nothing is lost while the index is behind, so only a damaged log stops the server.
fn tolerate(outcome: anyhow::Result<()>) -> anyhow::Result<()> {
    match outcome {
        Err(error) if !error.is::<burstline_log::Error>() => {
            tracing::warn!(
                "the index is behind: {error:#}; if the disk has room, delete index.db and restart"
            );
            Ok(())
        }
        outcome => outcome,
    }
}

pub struct Follower {
    running: Sender<()>,
    stage: Stage,
}

impl Follower {
    pub fn stop(self) {
        drop(self.running);
        self.stage.join();
    }
}
