//! Turns each journal entry into exactly one event.
//!
//! ```text
//! journal ─► dispatcher ─► worker (by IMEI) ─────────► event log
//!    └──────────────────────► slow lane (a slow customer) ─┘
//! ```
//!
//! A lane is a worker or a slow lane. One lane at a time decodes a device, in journal order. Lanes
//! run at their own pace, so the event log records a cursor before which every entry is decoded.
//! After that cursor, a new run skips the entries up to each device's last decoded one. A start and
//! a reload each begin a new run.

mod backlog;
mod claim_history;
mod command;
mod decoder;
mod encoder;
mod good_copies;
mod health;
mod loaded_catalog;
mod loader;
mod replay;
mod slow_lane;
mod source;
mod states;
#[cfg(test)]
mod stepped;
mod worker;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

pub use backlog::{DecodeBacklog, DecodeMonitor};
use burstline_core::partition;
use burstline_core::time::Time;
use burstline_directip::Imei;
use burstline_log::{Log, Offset};
pub use claim_history::{ClaimHistory, SavedClaims};
pub use command::{Command, EncodeResult};
use crossbeam_channel::{Receiver, Sender, select};
use decoder::Owner;
pub use encoder::Encoder;
pub use loaded_catalog::{LoadedCatalog, PluginStatus};
pub use loader::PluginLoader;
use parking_lot::Mutex;
pub use replay::{Replay, Replayed, Selection, Totals};
use slow_lane::LaneKey;
pub use source::event_of;
pub use states::States;
#[cfg(test)]
pub use stepped::SteppedDecode;
use worker::{Job, Worker};

use crate::storage::event_log::Submitter;
use crate::storage::index::Progress;
use crate::storage::journal;
use crate::storage::journal::Entry;
use crate::system::stage::Stage;
use crate::telemetry::metrics::Metrics;

const ROUND_ENTRIES: usize = 1024;
const QUEUED_ROUNDS: usize = 8;

/// After a round, the dispatcher pauses this long for each entry in it, up to a limit. Under load
/// the rounds therefore grow, and their entries share the cost of waking each later stage. Light
/// traffic is not delayed.
const PAUSE_PER_ENTRY: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

/// The customers that a run decodes for.
#[derive(Clone)]
pub struct Customers {
    pub loaded: Arc<LoadedCatalog>,
    pub history: Arc<ClaimHistory>,
}

/// How far a worker and its slow lanes have come in the journal.
#[derive(Clone, Copy)]
struct WorkerCursor {
    /// All entries before this offset are submitted to the event log.
    submitted: Offset,
    /// Like `submitted`, but it ignores entries that wait for a plugin that cannot be loaded.
    attainable: Offset,
}

/// What a worker last reported for the [`DecodeMonitor`].
#[derive(Clone, Copy)]
struct WorkerReport {
    /// A copy of [`WorkerCursor::submitted`], whose lock is held while the event log is blocked.
    submitted: Offset,
    /// The worker has decoded each entry before this offset, or passed it to a slow lane.
    seen: Offset,
    /// When the first message of the round that it is decoding was received.
    oldest: Option<Time>,
}

/// The state that all lanes of one run share.
struct Shared {
    loaded: Arc<LoadedCatalog>,
    history: Arc<ClaimHistory>,
    journal: Log,
    events: Submitter,
    resumed: Progress,
    /// The cursor of each worker.
    cursors: Mutex<Vec<WorkerCursor>>,
    /// The last report of each worker.
    reports: Vec<Mutex<WorkerReport>>,
    /// How many entries this run has found for each customer that is no longer in the config.
    removed_customers: Mutex<BTreeMap<String, u64>>,
    /// For each worker, the offset from which moved devices no longer need their own lanes. It is
    /// set when those lanes have caught up.
    moves_done: Vec<OnceLock<Offset>>,
    workers: usize,
    slow_lanes: slow_lane::Pool,
    metrics: Arc<Metrics>,
}

impl Shared {
    fn new(
        Customers { loaded, history }: Customers,
        journal: Log,
        events: Submitter,
        resumed: Progress,
        metrics: Arc<Metrics>,
    ) -> Arc<Self> {
        let workers = loaded.config.decode.workers;
        let cursor = WorkerCursor { submitted: resumed.cursor, attainable: resumed.cursor };
        let report = WorkerReport { submitted: resumed.cursor, seen: resumed.cursor, oldest: None };
        Arc::new(Self {
            reports: (0..workers).map(|_| Mutex::new(report)).collect(),
            removed_customers: Mutex::default(),
            loaded,
            history,
            journal,
            events,
            resumed,
            cursors: Mutex::new(vec![cursor; workers]),
            moves_done: vec![OnceLock::new(); workers],
            workers,
            slow_lanes: slow_lane::Pool::default(),
            metrics,
        })
    }

    /// Whether the entry belongs to this node, and no earlier run has made its event.
    fn is_due(&self, entry: &Entry) -> bool {
        let (Progress { slots, ahead, .. }, imei) = (&self.resumed, entry.header.imei());
        slots.has(imei) && ahead.get(&imei).is_none_or(|last| *last < entry.offset)
    }

    /// Returns the customer that had the device when the entry at `offset` was stored.
    fn owner(&self, imei: Option<Imei>, offset: Offset) -> Owner<'_> {
        let Some(imei) = imei else { return Owner::Nobody };
        if self.history.ends_by(offset) {
            return self.loaded.owner(imei).map_or(Owner::Nobody, Owner::Listed);
        }
        let name = self.history.owner(self.loaded.catalog(), imei, offset);
        name.map_or(Owner::Nobody, |name| {
            self.loaded.find(name).map_or(Owner::Removed(name), Owner::Listed)
        })
    }

    /// Returns the slow lane of `worker` that gets the entry, if that lane is in use.
    fn lane_key(
        &self,
        worker: usize,
        imei: Option<Imei>,
        offset: Offset,
        owner: Owner<'_>,
    ) -> Option<LaneKey> {
        let start = self.resumed.cursor;
        if self.moves_done[worker].get().is_none_or(|done| offset < *done)
            && imei.is_some_and(|imei| self.history.has_moved(self.loaded.catalog(), imei, start))
        {
            return Some(LaneKey::MovedFrom(self.owner(imei, start).index()));
        }
        owner.index().map(LaneKey::Customer)
    }

    fn lowest(&self, part: fn(&WorkerCursor) -> Offset) -> Offset {
        self.cursors.lock().iter().map(part).fold(Offset::MAX, Offset::min)
    }
}

/// Returns since when an entry has been waiting. Imported history has only its original time.
fn waiting_since(entry: &Entry) -> Option<Time> {
    (!entry.header.imported).then_some(entry.header.received_at)
}

fn worker_of(imei: Option<Imei>, workers: usize) -> usize {
    partition::hash(imei) % workers
}

/// The running decode stage.
pub struct Decode {
    shared: Arc<Shared>,
    encoder: Encoder,
    running: Sender<()>,
    stages: Vec<Stage>,
}

impl Decode {
    pub fn start(
        customers: Customers,
        journal: Log,
        events: Submitter,
        resumed: Progress,
        metrics: Arc<Metrics>,
    ) -> Self {
        let shared = Shared::new(customers, journal, events, resumed, metrics);
        let (mut workers, mut stages) = (Vec::new(), Vec::new());
        for index in 0..shared.workers {
            let (queue, jobs) = crossbeam_channel::bounded(QUEUED_ROUNDS);
            let worker = Arc::new(Mutex::new(Worker::new(shared.clone(), index)));
            workers.push((worker.clone(), queue));
            stages.push(Stage::spawn("decode", move || {
                Worker::run(&worker, &jobs);
                Ok(())
            }));
        }
        let queues = workers.iter().map(|(_, queue)| queue.clone()).collect();
        let (encoder, dispatcher) = (Encoder::new(queues), shared.clone());
        let (running, stop) = crossbeam_channel::bounded(0);
        stages.push(Stage::spawn("dispatch", move || Ok(dispatch(&dispatcher, &workers, &stop)?)));
        Self { shared, encoder, running, stages }
    }

    pub fn encoder(&self) -> Encoder {
        self.encoder.clone()
    }

    pub fn monitor(&self) -> DecodeMonitor {
        DecodeMonitor(self.shared.clone())
    }

    /// Waits until the monitor knows of each entry that was stored before the claims last changed.
    /// Returns false if `deadline` comes first.
    pub fn await_moved_messages(&self, deadline: Instant) -> bool {
        let Shared { history, reports, journal, .. } = &*self.shared;
        let end = journal.end();
        let is_enough = |seen| seen >= end || history.ends_by(seen);
        while !reports.iter().all(|report| is_enough(report.lock().seen)) {
            if Instant::now() >= deadline {
                return false;
            }
            thread::sleep(LONGEST_PAUSE);
        }
        true
    }

    /// Returns a journal offset before which every entry is submitted.
    pub fn cursor(&self) -> Offset {
        self.shared.lowest(|cursor| cursor.submitted)
    }

    /// Waits until the journal's present entries are decoded, or until `deadline`. Returns whether
    /// all of them are decoded.
    pub fn catch_up(&self, deadline: Instant) -> bool {
        let end = self.shared.journal.end();
        while self.shared.lowest(|cursor| cursor.attainable) < end && Instant::now() < deadline {
            thread::sleep(LONGEST_PAUSE);
        }
        self.cursor() >= end
    }

    /// Stops decoding, and returns once every event is durable. Other entries wait in the journal.
    pub fn stop(self) {
        // A slow plugin may take long to return, so the workers keep running meanwhile.
        self.shared.slow_lanes.halt();
        // A worker ends when its queue has no sender left.
        self.encoder.close();
        drop(self.running);
        self.stages.into_iter().for_each(Stage::join);
        self.shared.events.flush();
    }
}

/// Reads one round of entries, and divides them among the workers.
fn read_round(
    shared: &Shared,
    reader: &mut burstline_log::Reader,
) -> Result<Vec<Vec<Entry>>, burstline_log::Error> {
    let (limit, mut by_worker) = (shared.journal.end(), vec![Vec::new(); shared.workers]);
    for _ in 0..ROUND_ENTRIES {
        let Some(entry) = journal::read_before(reader, limit)? else { break };
        if shared.is_due(&entry) {
            by_worker[worker_of(entry.header.imei(), shared.workers)].push(entry);
        }
    }
    Ok(by_worker)
}

fn dispatch(
    shared: &Shared,
    workers: &[(Arc<Mutex<Worker>>, Sender<Job>)],
    stop: &Receiver<()>,
) -> Result<(), burstline_log::Error> {
    let grown = shared.journal.subscribe();
    let mut reader = shared.journal.reader(shared.resumed.cursor);
    loop {
        let (started, limit) = (Instant::now(), shared.journal.end());
        let by_worker = read_round(shared, &mut reader)?;
        let end = reader.offset();
        let count = by_worker.iter().map(Vec::len).sum::<usize>();
        for ((worker, queue), entries) in workers.iter().zip(by_worker) {
            match count {
                // Waking two more threads would cost more than the work on a lone message.
                0 | 1 => Worker::run_inline(worker, queue, entries, end),
                // A worker outlives its queue, so sending cannot fail.
                _ => _ = queue.send(Job::Decode { entries, end }),
            }
        }

        if end >= limit {
            select! {
                recv(grown) -> _ => {}
                recv(stop) -> _ => {}
            }
            let pause = LONGEST_PAUSE.min(PAUSE_PER_ENTRY * count as u32);
            thread::sleep(pause.saturating_sub(started.elapsed()));
            // The next round takes in what was stored during the pause.
            let _ = grown.try_recv();
        }
        if stop.try_recv().is_err_and(|error| error.is_disconnected()) {
            return Ok(());
        }
    }
}
