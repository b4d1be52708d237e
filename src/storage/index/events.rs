//! Finding events. A device's are a chain in the log; the rest are found through a table of
//! stretches, each with the times, types and customers that it may hold.
//!
//! A position from a client is only ever a bound. Reading starts where the index says a record does.

use std::time::Duration;

use burstline_core::event::Kind;
use burstline_core::time::Time;
use burstline_directip::Imei;
use burstline_log::{Offset, Reader, Record};
use bytes::Bytes;
use rusqlite::{Connection, OptionalExtension, params};

use super::Index;
use crate::storage::event_log::{Entry, Envelope, Stored};

const STRETCH_EVENTS: u32 = 512;

/// What one search may read. It then returns what it has, and where to go on.
const SEARCH_STRETCHES: usize = 256;
const SEARCH_LINKS: usize = 5000;
const SEARCH_BYTES: usize = 16 << 20;

/// A device's events are in order of time, give or take a backlog in decoding.
const DISORDER: Duration = Duration::from_secs(86_400);

/// What is absent does not narrow the choice.
#[derive(Clone, Debug, Default)]
pub struct EventFilter {
    pub imei: Option<Imei>,
    pub customer: Option<String>,
    pub kind: Option<Kind>,
    pub since: Option<Time>,
    pub until: Option<Time>,
}

impl EventFilter {
    fn admits(&self, event: &Envelope<'_>) -> bool {
        (self.imei.is_none() || self.imei == event.imei)
            && (self.customer.is_none() || self.customer.as_deref() == event.customer)
            && self.kind.is_none_or(|kind| kind == event.kind)
            && self.since.is_none_or(|since| since <= event.received_at)
            && self.until.is_none_or(|until| event.received_at < until)
    }

    /// The record's JSON, if it is an event that is wanted.
    pub fn select(&self, record: &Record, reader: &Reader) -> anyhow::Result<Option<Bytes>> {
        let stored = Stored::parse(record, reader.log())?;
        let is_wanted = matches!(&stored.entry, Entry::Event(event) if self.admits(event));
        Ok(is_wanted.then(|| Bytes::copy_from_slice(stored.json)))
    }
}

/// One bit for each type, and one of the others for each customer.
fn tags(kind: Option<Kind>, customer: Option<&str>) -> i64 {
    kind.map_or(0, |kind| 1 << kind as u32)
        | customer.map_or(0, |name| 8 << (crc32fast::hash(name.as_bytes()) % 60))
}

/// The stretch that is still growing. It is all in one segment.
pub struct Stretch {
    first: Offset,
    last: Offset,
    times: (Time, Time),
    tags: i64,
    events: u32,
}

impl Stretch {
    pub fn add(
        open: &mut Option<Self>,
        sql: &Connection,
        offset: Offset,
        event: &Envelope<'_>,
    ) -> rusqlite::Result<()> {
        if let Some(full) = open.take_if(|open| {
            open.events == STRETCH_EVENTS || open.first.segment() != offset.segment()
        }) {
            full.save(sql)?;
        }
        let time = event.received_at;
        let open = open.get_or_insert(Self {
            first: offset,
            last: offset,
            times: (time, time),
            tags: 0,
            events: 0,
        });
        open.last = offset;
        open.times = (open.times.0.min(time), open.times.1.max(time));
        open.tags |= tags(Some(event.kind), event.customer);
        open.events += 1;
        Ok(())
    }

    pub fn save(&self, sql: &Connection) -> rusqlite::Result<()> {
        let row = params![self.first, self.last, self.times.0, self.times.1, self.tags];
        sql.prepare_cached("REPLACE INTO stretches VALUES (?, ?, ?, ?, ?)")?.execute(row).map(drop)
    }
}

#[derive(Default)]
pub struct Found {
    pub events: Vec<Bytes>,
    /// The bound for the next search, unless this one reached the end.
    pub next: Option<Offset>,
    bytes: usize,
}

impl Found {
    /// Says whether there is room for more.
    fn add(&mut self, offset: Offset, json: Option<Bytes>, limit: usize) -> bool {
        self.bytes += json.as_ref().map_or(0, Bytes::len);
        self.events.extend(json);
        self.next = Some(offset);
        self.events.len() < limit && self.bytes < SEARCH_BYTES
    }

    fn complete(self) -> Self {
        Self { next: None, ..self }
    }
}

impl Index {
    /// Up to `limit` events beyond `bound`, in the order of the log or against it.
    pub fn events(
        &self,
        filter: &EventFilter,
        newest_first: bool,
        bound: Option<Offset>,
        limit: usize,
    ) -> anyhow::Result<Found> {
        match filter.imei {
            Some(imei) if newest_first => self.walk_back(imei, filter, bound, limit),
            Some(imei) => self.walk_forward(imei, filter, bound, limit),
            None => self.scan(filter, newest_first, bound, limit),
        }
    }

    /// A position at or before the first event that was received from `since` on.
    pub fn first_since(&self, since: Time) -> anyhow::Result<Option<Offset>> {
        Ok(self.searchable()?.sql.query_row(
            "SELECT min(first) FROM stretches WHERE latest >= ?",
            [since],
            |row| row.get(0),
        )?)
    }

    /// A reader that is at or shortly before `position`.
    pub fn reader_near(&self, offset: Offset) -> anyhow::Result<Reader> {
        let view = self.searchable()?;
        let mut query = view.sql.prepare_cached(
            "SELECT first FROM stretches WHERE first <= ? ORDER BY first DESC LIMIT 1",
        )?;
        Ok(self.log.reader(
            query.query_row([offset], |row| row.get(0)).optional()?.unwrap_or(self.log.start()),
        ))
    }

    fn scan(
        &self,
        filter: &EventFilter,
        newest_first: bool,
        bound: Option<Offset>,
        limit: usize,
    ) -> anyhow::Result<Found> {
        let (beyond, order) =
            if newest_first { ("first < ?1", "DESC") } else { ("last > ?1", "ASC") };
        let stretches: Vec<(Offset, Offset)> = {
            let view = self.searchable()?;
            let mut query = view.sql.prepare_cached(&format!(
                "SELECT first, last FROM stretches WHERE first >= ?5 AND (?1 IS NULL OR {beyond}) AND tags & ?2 = ?2
                 AND (?3 IS NULL OR latest >= ?3) AND (?4 IS NULL OR earliest < ?4)
                 ORDER BY first {order} LIMIT {SEARCH_STRETCHES}"
            ))?;
            let tags = tags(filter.kind, filter.customer.as_deref());
            query
                .query_map(
                    params![bound, tags, filter.since, filter.until, self.log.start()],
                    |row| row.try_into(),
                )?
                .collect::<Result<_, _>>()?
        };

        let (mut found, mut reader) = (Found::default(), self.log.reader(self.log.start()));
        for &(first, last) in &stretches {
            reader.seek(first);
            let records = std::iter::from_fn(|| reader.read_before(last.just_after()).transpose());
            let mut records = records.collect::<Result<Vec<_>, _>>()?;
            records.retain(|record| {
                bound.is_none_or(|bound| {
                    if newest_first { record.offset < bound } else { record.offset > bound }
                })
            });
            if newest_first {
                records.reverse();
            }
            found.next = Some(if newest_first { first } else { last });
            for record in records {
                if !found.add(record.offset, filter.select(&record, &reader)?, limit) {
                    return Ok(found);
                }
            }
        }
        Ok(if stretches.len() < SEARCH_STRETCHES { found.complete() } else { found })
    }

    fn walk_back(
        &self,
        imei: Imei,
        filter: &EventFilter,
        bound: Option<Offset>,
        limit: usize,
    ) -> anyhow::Result<Found> {
        let mut next = match bound {
            None => self.latest_of(imei)?,
            Some(bound) => match self.link_before(imei, bound)? {
                // A scan may have stopped at the start of a stretch, which need not be on the chain.
                None if self.reader_near(bound)?.offset() == bound => {
                    return self.scan(filter, true, Some(bound), limit);
                }
                link => link,
            },
        };
        let (mut found, mut reader) = (Found::default(), self.log.reader(self.log.start()));
        for _ in 0..SEARCH_LINKS {
            let Some(record) = follow(&mut reader, &mut next, filter)? else {
                if self.is_lost(next) {
                    return self.scan(filter, true, bound, limit);
                }
                return Ok(found.complete());
            };
            if !found.add(record.offset, filter.select(&record, &reader)?, limit) {
                break;
            }
        }
        Ok(if next.is_none() { found.complete() } else { found })
    }

    /// The chain runs backwards only, so this walks all of it that lies beyond the bound. A device
    /// with too many events for that has enough of them for a scan to pay.
    fn walk_forward(
        &self,
        imei: Imei,
        filter: &EventFilter,
        bound: Option<Offset>,
        limit: usize,
    ) -> anyhow::Result<Found> {
        let (mut next, mut reader) = (self.latest_of(imei)?, self.log.reader(self.log.start()));
        let (mut wanted, mut links) = (Vec::new(), 0);
        while next > bound
            && let Some(record) = follow(&mut reader, &mut next, filter)?
        {
            wanted.extend(filter.select(&record, &reader)?.map(|_| record.offset));
            links += 1;
            if links == SEARCH_LINKS {
                return self.scan(filter, false, bound, limit);
            }
        }
        if next > bound && self.is_lost(next) {
            return self.scan(filter, false, bound, limit);
        }
        let mut found = Found::default();
        while let Some(offset) = wanted.pop() {
            let json =
                reader.find(offset)?.map(|record| filter.select(&record, &reader)).transpose()?;
            if !found.add(offset, json.flatten(), limit) && !wanted.is_empty() {
                return Ok(found);
            }
        }
        Ok(found.complete())
    }

    /// Whether a link that could not be followed leads into a hole that a repair has left. Only a
    /// scan then finds the older events.
    fn is_lost(&self, link: Option<Offset>) -> bool {
        link >= Some(self.log.start())
    }

    fn latest_of(&self, imei: Imei) -> anyhow::Result<Option<Offset>> {
        Ok(self.current()?.devices.rows.get(&Some(imei)).map(|row| row.latest))
    }

    /// The event before the one at `position`, if that is one of the device's.
    fn link_before(&self, imei: Imei, offset: Offset) -> anyhow::Result<Option<Offset>> {
        let mut reader = self.reader_near(offset)?;
        while let Some(record) = reader.read_before(offset.just_after())? {
            let stored = Stored::parse(&record, &self.log)?;
            if record.offset == offset
                && matches!(&stored.entry, Entry::Event(event) if event.imei == Some(imei))
            {
                return Ok(stored.previous);
            }
        }
        Ok(None)
    }
}

/// Reads the link at `next` and moves `next` on. The chain ends where the log or the filter does.
fn follow(
    reader: &mut Reader,
    next: &mut Option<Offset>,
    filter: &EventFilter,
) -> anyhow::Result<Option<Record>> {
    let Some(record) = next.map(|offset| reader.find(offset)).transpose()?.flatten() else {
        return Ok(None);
    };
    let stored = Stored::parse(&record, reader.log())?;
    let is_too_old = matches!(&stored.entry, Entry::Event(event) if event.contact.is_some() && event.revision == 0 && !event.imported && Some(event.received_at + DISORDER) < filter.since);
    *next = stored.previous.filter(|_| !is_too_old);
    Ok(Some(record))
}
