//! A view of the event log in SQLite, for queries and a quick start.
//!
//! It holds nothing of its own. It is written lazily, with the position that it has reached in the
//! same transaction, and is rebuilt if it is missing, damaged or of another version.

mod columns;
mod dead_letters;
mod mt;
mod view;

use std::fs;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use burstline_directip::Imei;
use crossbeam_channel::{RecvTimeoutError, Sender, select};
use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};
use rusqlite::{Connection, OptionalExtension};

use crate::event_log::StateChange;
use crate::log::{Log, Position};
use crate::stage::Stage;
use crate::time::Time;
use columns::Device;
pub use dead_letters::LetterFilter;
pub use mt::MtFilter;
use view::View;

const VERSION: i32 = 1;
const SCHEMA: &str = include_str!("schema.sql");

/// Short enough that the index reads the log from memory.
const READ_INTERVAL: Duration = Duration::from_millis(50);
/// Long enough that a busy device's row is written once for many of its events.
const COMMIT_INTERVAL: Duration = Duration::from_secs(5);

/// How far decoding has come.
#[derive(Clone, Debug)]
pub struct Progress {
    /// Every journal entry before this has its event.
    pub floor: Position,
    /// The last decoded entry of each device that is past the floor. Rejected frames have no IMEI.
    pub ahead: HashMap<Option<Imei>, Position>,
}

impl Progress {
    /// The furthest position of the journal that is known to have been synced.
    pub fn furthest(&self) -> Position {
        self.ahead.values().map(|last| last.just_after()).fold(self.floor, Position::max)
    }
}

/// The file, before the log that it views has been opened.
pub struct Database(View);

impl Database {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let view = connect(path).or_else(|error| {
            tracing::warn!("rebuilding {} from the event log: {error}", path.display());
            for suffix in ["", "-wal", "-shm"] {
                // If one stays, connecting says so.
                let _ = fs::remove_file(format!("{}{suffix}", path.display()));
            }
            connect(path)
        });
        view.map(Self).with_context(|| format!("cannot open {}", path.display()))
    }

    /// How far into the event log it reaches.
    pub fn position(&self) -> Position {
        self.0.position
    }

    pub fn attach(self, log: Log) -> Index {
        Index { view: Arc::new(Mutex::new(self.0)), log }
    }
}

fn connect(path: &Path) -> anyhow::Result<View> {
    // SQLite would let everyone read the file.
    fs::OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
    let sql = Connection::open(path)?;
    sql.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA cache_size = -8192",
    )?;
    match sql.pragma_query_value(None, "user_version", |row| row.get(0))? {
        0 => {
            sql.execute_batch(&format!("BEGIN; {SCHEMA}; PRAGMA user_version = {VERSION}; COMMIT"))?
        }
        VERSION => {}
        other => anyhow::bail!("it has version {other}, not {VERSION}"),
    }
    let verdict: String = sql.pragma_query_value(None, "quick_check", |row| row.get(0))?;
    anyhow::ensure!(verdict == "ok", "it is damaged");
    Ok(View::new(sql)?)
}

/// Clones share the view. Every query first reads the log to its end.
#[derive(Clone)]
pub struct Index {
    view: Arc<Mutex<View>>,
    log: Log,
}

impl Index {
    /// The event log.
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// Takes in all that the event log holds, and saves it.
    pub fn catch_up(&self) -> anyhow::Result<()> {
        Ok(self.current()?.commit()?)
    }

    pub fn progress(&self) -> anyhow::Result<Progress> {
        let view = self.flushed()?;
        let mut query = view.sql.prepare("SELECT imei, decoded FROM devices WHERE decoded >= ?")?;
        let ahead =
            query.query_map([view.floor], |row| Ok((row.get::<_, Device>(0)?.0, row.get(1)?)))?;
        Ok(Progress { floor: view.floor, ahead: ahead.collect::<Result<_, _>>()? })
    }

    /// Where each device's latest event lies.
    pub fn latest_events(&self) -> anyhow::Result<HashMap<Imei, Position>> {
        let view = self.flushed()?;
        let mut query = view.sql.prepare("SELECT imei, latest FROM devices WHERE imei >= 0")?;
        let rows =
            query.query_map([], |row| Ok((row.get::<_, Device>(0)?.imei()?, row.get(1)?)))?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    /// Forgets the states that had expired by `now`, and visits the rest with their customers.
    pub fn states(
        &self,
        now: Time,
        mut visit: impl FnMut(&str, Imei, StateChange<'_>),
    ) -> anyhow::Result<()> {
        let view = self.flushed()?;
        view.sql.execute("DELETE FROM states WHERE expires <= ?", [now])?;
        let mut query =
            view.sql.prepare("SELECT customer, plugin, imei, value, expires FROM states")?;
        let mut rows = query.query([])?;
        while let Some(row) = rows.next()? {
            let value = Some((row.get_ref(3)?.as_blob()?, row.get(4)?));
            let change = StateChange { plugin: row.get_ref(1)?.as_str()?, value };
            visit(row.get_ref(0)?.as_str()?, row.get::<_, Device>(2)?.imei()?, change);
        }
        Ok(())
    }

    /// Where the latest replay of a journal entry lies, as of the last [`Index::catch_up`].
    pub fn latest_revision(&self, frame: Position) -> anyhow::Result<Option<Position>> {
        let view = self.view.lock();
        let mut query =
            view.sql.prepare_cached("SELECT position FROM revisions WHERE journal = ?")?;
        Ok(query.query_row([frame], |row| row.get(0)).optional()?)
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
                let commit_at = Instant::now() + COMMIT_INTERVAL;
                while Instant::now() < commit_at {
                    if stop.recv_timeout(READ_INTERVAL) == Err(RecvTimeoutError::Disconnected) {
                        return index.catch_up();
                    }
                    drop(index.current()?);
                }
                let _ = grown.try_recv();
                index.catch_up()?;
            }
        });
        Follower { running, stage }
    }

    fn current(&self) -> anyhow::Result<MutexGuard<'_, View>> {
        let mut view = self.view.lock();
        view.read(&self.log)
            .context("cannot update the index; delete index.db and it is rebuilt")?;
        Ok(view)
    }

    /// With the rows of `devices` up to date too.
    fn flushed(&self) -> anyhow::Result<MutexGuard<'_, View>> {
        let mut view = self.current()?;
        view.commit()?;
        Ok(view)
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
