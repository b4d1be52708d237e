//! Folding the event log into the tables.

use burstline_directip::Imei;
use foldhash::HashMap;
use rusqlite::{Connection, OptionalExtension, Params, params};

use super::columns::Device;
use crate::event_log::{Entry, Envelope, StateChange, Stored};
use crate::log::{Log, Position};

/// Bounds memory and the write-ahead log during a long catch-up.
const MAX_UNCOMMITTED: usize = 200_000;

/// The connection is always in a transaction, which [`View::commit`] renews.
pub struct View {
    pub sql: Connection,
    pub position: Position,
    pub floor: Position,
    pub mt_handled: Position,
    /// Rows of `devices` that have changed: the latest event, and the last decoded entry.
    devices: HashMap<Option<Imei>, (Position, Option<Position>)>,
    uncommitted: usize,
}

impl View {
    pub fn new(sql: Connection) -> rusqlite::Result<Self> {
        let saved = sql.query_row("SELECT * FROM progress", [], |row| row.try_into()).optional()?;
        let (position, floor, mt_handled) =
            saved.unwrap_or((Position::START, Position::START, Position::START));
        sql.execute_batch("BEGIN")?;
        Ok(Self { sql, position, floor, mt_handled, devices: HashMap::default(), uncommitted: 0 })
    }

    pub fn read(&mut self, log: &Log) -> anyhow::Result<()> {
        let (end, mut reader) = (log.end(), log.reader(self.position));
        while let Some(record) = reader.read_before(end)? {
            self.apply(record.position, Stored::parse(&record, log)?.entry)?;
            self.position = reader.position();
            self.uncommitted += 1;
            if self.uncommitted == MAX_UNCOMMITTED {
                self.commit()?;
            }
        }
        Ok(())
    }

    pub fn commit(&mut self) -> rusqlite::Result<()> {
        if std::mem::take(&mut self.uncommitted) == 0 {
            return Ok(());
        }
        let mut devices: Vec<_> = self.devices.drain().collect();
        devices.sort_unstable_by_key(|(imei, _)| *imei);
        let mut upsert = self.sql.prepare_cached(
            "INSERT INTO devices VALUES (?1, ?2, ?3)
             ON CONFLICT DO UPDATE SET latest = ?2, decoded = coalesce(?3, decoded)",
        )?;
        for (imei, (latest, decoded)) in devices {
            upsert.execute(params![Device(imei), latest, decoded])?;
        }
        self.run("REPLACE INTO progress (rowid, position, journal_floor, mt_handled) VALUES (1, ?, ?, ?)", [self.position, self.floor, self.mt_handled])?;
        self.sql.execute_batch("COMMIT; BEGIN")
    }

    fn apply(&mut self, position: Position, entry: Entry<'_>) -> rusqlite::Result<()> {
        match entry {
            Entry::Event(event) => self.apply_event(position, &event)?,
            Entry::Decoded(floor) => self.floor = floor,
            Entry::State { customer, imei, change } => self.apply_state(customer, imei, change)?,
            Entry::Mt(mt) => self.run(
                "INSERT INTO mt VALUES (?1, ?1, ?2, ?3, ?4, ?5, ?6, ?7)
                 ON CONFLICT (id) DO UPDATE SET latest = ?1, state = ?5, held = ?6",
                params![
                    position,
                    mt.id.0,
                    mt.customer,
                    Device(Some(mt.imei)),
                    mt.state,
                    mt.held,
                    mt.idempotency.map(|(key, _)| key.0)
                ],
            )?,
            Entry::DeadLetter(letter) => self.run(
                "INSERT INTO dead_letters VALUES (?1, ?1, ?2, ?3, ?4)
                 ON CONFLICT (id) DO UPDATE SET latest = ?1",
                params![position, letter.id.0, letter.sink, letter.customer],
            )?,
            Entry::Resent(letter) => {
                self.run("DELETE FROM dead_letters WHERE id = ?", [letter.id.0])?;
            }
            Entry::MtHandled(handled) => self.mt_handled = handled,
            Entry::MtCounter { imei, last } => self
                .run("REPLACE INTO mt_counters VALUES (?, ?)", params![Device(Some(imei)), last])?,
            Entry::MtPaused { customer, paused } => {
                let sql = if paused {
                    "REPLACE INTO mt_pauses VALUES (?)"
                } else {
                    "DELETE FROM mt_pauses WHERE customer = ?"
                };
                self.run(sql, [customer.unwrap_or_default()])?;
            }
        }
        Ok(())
    }

    fn apply_event(&mut self, position: Position, event: &Envelope<'_>) -> rusqlite::Result<()> {
        let (latest, decoded) = self.devices.entry(event.imei).or_insert((position, None));
        *latest = position;
        match event.journal {
            Some(frame) if event.revision == 0 => *decoded = Some(frame),
            Some(frame) => self.run("REPLACE INTO revisions VALUES (?, ?)", [frame, position])?,
            None => {}
        }
        match (event.customer, event.imei, event.state) {
            (Some(customer), Some(imei), Some(change)) => self.apply_state(customer, imei, change),
            _ => Ok(()),
        }
    }

    fn apply_state(
        &self,
        customer: &str,
        imei: Imei,
        change: StateChange<'_>,
    ) -> rusqlite::Result<()> {
        let (plugin, device) = (change.plugin, Device(Some(imei)));
        match change.value {
            Some((value, expires)) => self.run(
                "REPLACE INTO states VALUES (?, ?, ?, ?, ?)",
                params![customer, plugin, device, value, expires],
            ),
            None => self.run(
                "DELETE FROM states WHERE (customer, plugin, imei) = (?, ?, ?)",
                params![customer, plugin, device],
            ),
        }
    }

    fn run(&self, sql: &str, params: impl Params) -> rusqlite::Result<()> {
        self.sql.prepare_cached(sql)?.execute(params).map(drop)
    }
}
