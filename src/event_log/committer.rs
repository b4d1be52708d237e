//! Group commit for the event log, which many threads write to.
//!
//! Submissions enter the log in the order in which they were made, and each one whole or not at
//! all. A full queue makes its senders wait; their backlog is in the journal.

use burstline_directip::Imei;
use crossbeam_channel::{Receiver, Sender};
use foldhash::HashMap;

use super::Entry;
use crate::log::{self, Position, Writer};
use crate::stage::Stage;

const QUEUE: usize = 64;
const MAX_BATCH_BYTES: usize = 1 << 20;

/// An entry that is ready for the log.
pub struct Draft {
    /// The device whose chain of events this joins.
    device: Option<Imei>,
    entry: Vec<u8>,
    json: Vec<u8>,
}

impl Draft {
    pub fn new(entry: &Entry<'_>, json: Vec<u8>) -> Self {
        let device = if let Entry::Event(event) = entry { event.imei } else { None };
        let entry = postcard::to_extend(entry, Vec::with_capacity(128));
        Self { device, entry: entry.expect("a vector takes any entry"), json }
    }

    pub fn size(&self) -> usize {
        self.entry.len() + self.json.len()
    }
}

type Callback = Box<dyn FnOnce() + Send>;

enum Submission {
    Drafts { drafts: Vec<Draft>, decoded: Option<Position>, on_sync: Option<Callback> },
    Stop,
}

/// The way into the event log.
#[derive(Clone)]
pub struct Submitter(Sender<Submission>);

impl Submitter {
    /// Adds `drafts`, and with them notes that the journal is decoded up to `decoded`.
    pub fn submit(&self, drafts: Vec<Draft>, decoded: Option<Position>) {
        self.send(Submission::Drafts { drafts, decoded, on_sync: None });
    }

    /// Adds `drafts`, and calls `on_sync` on the committer's thread once they are durable.
    pub fn submit_then(&self, drafts: Vec<Draft>, on_sync: impl FnOnce() + Send + 'static) {
        self.send(Submission::Drafts { drafts, decoded: None, on_sync: Some(Box::new(on_sync)) });
    }

    /// Returns once all that was submitted before is durable.
    pub fn flush(&self) {
        let (done, wait) = crossbeam_channel::bounded::<()>(0);
        self.submit_then(Vec::new(), || drop(done));
        let _ = wait.recv();
    }

    fn send(&self, submission: Submission) {
        // After the stop, what is dropped here was never promised to anyone.
        let _ = self.0.send(submission);
    }
}

pub struct Committer {
    submitter: Submitter,
    stage: Stage,
}

impl Committer {
    /// `latest` holds the position of each device's latest event.
    pub fn start(writer: Writer, latest: HashMap<Imei, Position>) -> Self {
        let (sender, queue) = crossbeam_channel::bounded(QUEUE);
        let batch = Batch::new(writer, latest);
        let stage = Stage::spawn("event-log", move || Ok(batch.run(&queue)?));
        Self { submitter: Submitter(sender), stage }
    }

    pub fn submitter(&self) -> &Submitter {
        &self.submitter
    }

    pub fn stop(self) {
        self.submitter.flush();
        self.submitter.send(Submission::Stop);
        self.stage.join();
    }
}

/// The committer with no thread, for the simulation.
#[cfg(test)]
pub struct SteppedCommitter {
    pub submitter: Submitter,
    queue: Receiver<Submission>,
    batch: Batch,
}

#[cfg(test)]
impl SteppedCommitter {
    pub fn new(writer: Writer, latest: HashMap<Imei, Position>) -> Self {
        let (sender, queue) = crossbeam_channel::bounded(QUEUE);
        Self { submitter: Submitter(sender), queue, batch: Batch::new(writer, latest) }
    }

    pub fn step(&mut self) -> Result<(), log::Error> {
        self.batch.take(self.queue.try_iter()).map(drop)
    }

    /// Steps if a sender might soon have to wait.
    pub fn keep_up(&mut self) -> Result<(), log::Error> {
        if self.queue.len() > QUEUE / 2 { self.step() } else { Ok(()) }
    }
}

struct Batch {
    writer: Writer,
    latest: HashMap<Imei, Position>,
    /// Progress is not worth a sync of its own, and waits for the next one.
    decoded: Option<Position>,
    callbacks: Vec<Callback>,
}

impl Batch {
    fn new(writer: Writer, latest: HashMap<Imei, Position>) -> Self {
        Self { writer, latest, decoded: None, callbacks: Vec::new() }
    }

    fn run(mut self, queue: &Receiver<Submission>) -> Result<(), log::Error> {
        while let Ok(first) = queue.recv()
            && self.take(std::iter::once(first).chain(queue.try_iter().take(QUEUE)))?
        {}
        self.commit()
    }

    /// Commits one batch of `submissions`. Says whether to go on.
    fn take(&mut self, submissions: impl Iterator<Item = Submission>) -> Result<bool, log::Error> {
        for submission in submissions {
            let Submission::Drafts { drafts, decoded, on_sync } = submission else {
                return Ok(false);
            };
            drafts.iter().for_each(|draft| self.append(draft));
            self.decoded = decoded.or(self.decoded);
            self.callbacks.extend(on_sync);
            if self.writer.pending_bytes() >= MAX_BATCH_BYTES {
                break;
            }
        }
        if self.writer.pending_bytes() > 0 || !self.callbacks.is_empty() {
            self.commit()?;
        }
        Ok(true)
    }

    fn append(&mut self, draft: &Draft) {
        let latest = draft.device.map(|imei| self.latest.entry(imei).or_insert(Position::START));
        // No record starts at `START`, so it can stand for a device with no event yet.
        let previous = latest.as_deref().copied().filter(|at| *at != Position::START);
        let position = self.writer.append(|body| {
            postcard::to_io(&previous, &mut *body).expect("a vector takes any position");
            body.extend_from_slice(&draft.entry);
            body.extend_from_slice(&draft.json);
        });
        if let Some(latest) = latest {
            *latest = position;
        }
    }

    fn commit(&mut self) -> Result<(), log::Error> {
        if let Some(position) = self.decoded.take() {
            self.append(&Draft::new(&Entry::Decoded(position), Vec::new()));
        }
        self.writer.commit()?;
        self.callbacks.drain(..).for_each(|callback| callback());
        Ok(())
    }
}
