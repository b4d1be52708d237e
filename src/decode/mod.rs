//! Turns each journal entry into exactly one event.
//!
//! ```text
//! journal ─► dispatcher ─► worker (by IMEI) ─────────► event log
//!    └──────────────────────► side lane (a slow customer) ─┘
//! ```
//!
//! One device is decoded by one lane at a time, in journal order. Lanes run at their own pace, so
//! the event log records a floor below which all is done. Above the floor, a start skips what lies
//! at or before each device's last decoded entry. A reload is such a start, within the process.

mod decoder;
mod health;
mod replay;
mod roster;
mod side_lane;
mod source;
mod states;
#[cfg(test)]
mod stepped;
mod worker;

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use burstline_directip::Imei;
use crossbeam_channel::{Receiver, Sender, select};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::event::{MtRequest, Problem};
use crate::event_log::{Marks, Submitter};
use crate::index::Progress;
use crate::journal::{self, Entry};
use crate::log::{self, Log, Position};
use crate::metrics::Metrics;
use crate::partition;
use crate::stage::Stage;
use decoder::Decoder;
pub use replay::{Replay, Replayed, Selection, Totals};
pub use roster::{PluginStatus, Roster};
pub use source::event_of;
pub use states::States;
#[cfg(test)]
pub use stepped::SteppedDecode;
use worker::{Job, Worker};

const ROUND_ENTRIES: usize = 1024;
const QUEUED_ROUNDS: usize = 8;

/// After a round the dispatcher rests this long for each entry in it, up to a limit. So under load
/// rounds grow, and share the cost of waking each later stage; a trickle is not held up.
const REST_PER_ENTRY: Duration = Duration::from_millis(1);
const LONGEST_REST: Duration = Duration::from_millis(20);

/// What all lanes of one run share.
struct Shared {
    roster: Arc<Roster>,
    journal: Log,
    events: Submitter,
    resumed: Progress,
    /// For each worker, the position before which all its entries are submitted.
    floors: Mutex<Vec<Position>>,
    workers: usize,
    side_lanes: side_lane::Pool,
    metrics: Arc<Metrics>,
}

impl Shared {
    fn new(
        roster: Arc<Roster>,
        journal: Log,
        events: Submitter,
        resumed: Progress,
        metrics: Arc<Metrics>,
    ) -> Arc<Self> {
        let workers = roster.config.decode.workers;
        let (floors, side_lanes) =
            (Mutex::new(vec![resumed.floor; workers]), side_lane::Pool::default());
        Arc::new(Self { roster, journal, events, resumed, floors, workers, side_lanes, metrics })
    }

    fn worker_of(&self, imei: Option<Imei>) -> usize {
        partition::hash(imei) % self.workers
    }

    /// Whether the entry is this node's, and no earlier run has made its event.
    fn is_due(&self, entry: &Entry) -> bool {
        let (Progress { share, ahead, .. }, imei) = (&self.resumed, entry.header.imei());
        share.has(imei) && ahead.get(&imei).is_none_or(|last| *last < entry.position)
    }
}

/// A command for a device, on its way to the lane that owns the device's state.
struct Command {
    imei: Imei,
    /// The device's customer, as the sender knew it.
    customer: Option<String>,
    json: String,
    reply: oneshot::Sender<Result<MtRequest, Problem>>,
}

impl Command {
    fn answer(self, decoder: &mut Decoder, shared: &Shared) {
        let outcome = decoder.encode(&shared.roster, &self).map(|(request, drafts)| {
            // The request enters the log after this, so it is never durable without its state.
            shared.events.submit(drafts, Marks::default());
            request
        });
        // The client may have left.
        let _ = self.reply.send(outcome);
    }
}

/// The running decode stage.
pub struct Decode {
    encoder: Encoder,
    running: Sender<()>,
    stages: Vec<Stage>,
}

impl Decode {
    pub fn start(
        roster: Arc<Roster>,
        journal: Log,
        events: Submitter,
        resumed: Progress,
        metrics: Arc<Metrics>,
    ) -> Self {
        let shared = Shared::new(roster, journal, events, resumed, metrics);
        let (mut queues, mut stages) = (Vec::new(), Vec::new());
        for index in 0..shared.workers {
            let (queue, jobs) = crossbeam_channel::bounded(QUEUED_ROUNDS);
            let worker = Worker::new(shared.clone(), index);
            queues.push(queue);
            stages.push(Stage::spawn("decode", move || {
                worker.run(&jobs);
                Ok(())
            }));
        }
        let encoder = Encoder { shared, queues };
        let (running, stop) = crossbeam_channel::bounded(0);
        let Encoder { shared, queues } = encoder.clone();
        stages.push(Stage::spawn("dispatch", move || Ok(dispatch(&shared, &queues, &stop)?)));
        Self { encoder, running, stages }
    }

    pub fn encoder(&self) -> Encoder {
        self.encoder.clone()
    }

    /// A position of the journal before which all is submitted.
    pub fn floor(&self) -> Position {
        self.encoder.shared.floors.lock().iter().copied().fold(Position::MAX, Position::min)
    }

    /// Waits until what the journal holds now is decoded, or until `deadline`. Says which.
    pub fn catch_up(&self, deadline: Instant) -> bool {
        let end = self.encoder.shared.journal.end();
        let is_done = || self.floor() >= end;
        while !is_done() && Instant::now() < deadline {
            thread::sleep(LONGEST_REST);
        }
        is_done()
    }

    /// Returns once all that was decoded is durable. The rest waits in the journal.
    pub fn stop(self) {
        let shared = &self.encoder.shared;
        // A slow plugin may be long in returning, and the others go on meanwhile.
        shared.side_lanes.halt();
        drop(self.running);
        self.stages.into_iter().for_each(Stage::join);
        shared.events.flush();
    }
}

/// Runs plugins' `encode`.
#[derive(Clone)]
pub struct Encoder {
    shared: Arc<Shared>,
    queues: Vec<Sender<Job>>,
}

impl Encoder {
    /// May block while the worker's queue is full. The reply is dropped if the lane is overrun
    /// or stops first.
    pub fn encode(
        &self,
        imei: Imei,
        customer: Option<String>,
        json: String,
    ) -> oneshot::Receiver<Result<MtRequest, Problem>> {
        let (reply, outcome) = oneshot::channel();
        let _ = self.queues[self.shared.worker_of(Some(imei))].send(Job::Encode(Command {
            imei,
            customer,
            json,
            reply,
        }));
        outcome
    }
}

/// One round of entries, shared out among the workers.
fn deal(shared: &Shared, reader: &mut log::Reader) -> Result<Vec<Vec<Entry>>, log::Error> {
    let (limit, mut shares) = (shared.journal.end(), vec![Vec::new(); shared.workers]);
    for _ in 0..ROUND_ENTRIES {
        let Some(entry) = journal::read_before(reader, limit)? else { break };
        if shared.is_due(&entry) {
            shares[shared.worker_of(entry.header.imei())].push(entry);
        }
    }
    Ok(shares)
}

fn dispatch(
    shared: &Shared,
    queues: &[Sender<Job>],
    stop: &Receiver<()>,
) -> Result<(), log::Error> {
    let grown = shared.journal.subscribe();
    let mut reader = shared.journal.reader(shared.resumed.floor);
    loop {
        let (started, limit) = (Instant::now(), shared.journal.end());
        let shares = deal(shared, &mut reader)?;
        let end = reader.position();
        let rest =
            LONGEST_REST.min(REST_PER_ENTRY * shares.iter().map(Vec::len).sum::<usize>() as u32);
        // A worker outlives its queue, so sending cannot fail.
        queues
            .iter()
            .zip(shares)
            .for_each(|(queue, entries)| _ = queue.send(Job::Decode { entries, end }));

        if end >= limit {
            thread::sleep(rest.saturating_sub(started.elapsed()));
            select! {
                recv(grown) -> _ => {}
                recv(stop) -> _ => {}
            }
        }
        if stop.try_recv().is_err_and(|error| error.is_disconnected()) {
            queues.iter().for_each(|queue| _ = queue.send(Job::Stop));
            return Ok(());
        }
    }
}
