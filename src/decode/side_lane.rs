//! One slow customer's share of one worker's entries, decoded by a pool of low-priority threads.
//!
//! A lane reads the journal at its own cursor, so its backlog costs no memory. The worker tells it
//! how far it may go, and takes the customer back once it has caught up and is quick again. Lanes
//! take turns, one message at a time; with more slow customers than threads they share them.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, RwLock};

use super::decoder::Decoder;
use super::{Command, Shared};
use crate::event_log::Marks;
use crate::journal::Entry;
use crate::log::{self, Position, Reader};
use crate::plugin::Mode;
use crate::stage::{self, Stage};

const MAX_THREADS: usize = 64;
const MAX_COMMANDS: usize = 64;

/// With more lanes than this, each starts its plugin anew for every message.
const MAX_KEPT_INSTANCES: usize = 1024;

#[derive(Default)]
pub struct Pool {
    queue: Mutex<Queue>,
    runnable: Condvar,
    /// A thread holds this while it works. Once it is true, none works any more.
    halted: RwLock<bool>,
    /// Each lane has a clone.
    census: Arc<()>,
}

#[derive(Default)]
struct Queue {
    lanes: VecDeque<Arc<SideLane>>,
    threads: usize,
    idle_threads: usize,
    closed: bool,
}

impl Pool {
    /// Returns once no plugin runs here, nor will again.
    pub fn halt(&self) {
        *self.halted.write() = true;
        let mut queue = self.queue.lock();
        queue.closed = true;
        queue.lanes.clear();
        self.runnable.notify_all();
    }

    fn next(&self) -> Option<Arc<SideLane>> {
        let mut queue = self.queue.lock();
        queue.idle_threads += 1;
        self.runnable.wait_while(&mut queue, |queue| !queue.closed && queue.lanes.is_empty());
        queue.idle_threads -= 1;
        queue.lanes.pop_front()
    }
}

fn work(shared: &Shared) -> Result<(), log::Error> {
    stage::yield_to_others();
    let pool = &shared.side_lanes;
    while let Some(lane) = pool.next() {
        let halted = pool.halted.read();
        if !*halted && lane.step(shared)? {
            pool.queue.lock().lanes.push_back(lane);
        }
    }
    Ok(())
}

#[derive(Default)]
struct Work {
    /// From the cursor to the last entry that the worker has left to the lane, inclusive.
    entries: Option<(Position, Position)>,
    commands: VecDeque<Command>,
    /// The lane is in the pool's queue, or running.
    scheduled: bool,
}

pub struct SideLane {
    worker: usize,
    owner: usize,
    work: Mutex<Work>,
    tools: Mutex<(Decoder, Reader)>,
    census: Arc<()>,
}

impl SideLane {
    pub fn new(shared: &Shared, worker: usize, owner: usize) -> Arc<Self> {
        let tools =
            Mutex::new((Decoder::new(Mode::Live, 1), shared.journal.reader(Position::START)));
        Arc::new(Self {
            worker,
            owner,
            work: Mutex::default(),
            tools,
            census: shared.side_lanes.census.clone(),
        })
    }

    /// Leaves the entry at `position` to the lane.
    pub fn extend_to(self: &Arc<Self>, shared: &Arc<Shared>, position: Position) {
        self.add(shared, |work| work.entries.get_or_insert((position, position)).1 = position);
    }

    pub fn encode(self: &Arc<Self>, shared: &Arc<Shared>, command: Command) {
        self.add(shared, |work| {
            if work.commands.len() < MAX_COMMANDS {
                work.commands.push_back(command);
            }
        });
    }

    /// Where the entries start that the lane has yet to submit.
    pub fn floor(&self) -> Option<Position> {
        self.work.lock().entries.map(|(cursor, _)| cursor)
    }

    pub fn is_idle(&self) -> bool {
        !self.work.lock().scheduled
    }

    fn add(self: &Arc<Self>, shared: &Arc<Shared>, change: impl FnOnce(&mut Work)) {
        let mut work = self.work.lock();
        change(&mut work);
        if std::mem::replace(&mut work.scheduled, true) {
            return;
        }
        drop(work);
        let mut queue = shared.side_lanes.queue.lock();
        if queue.closed {
            return;
        }
        queue.lanes.push_back(self.clone());
        shared.side_lanes.runnable.notify_one();
        if queue.lanes.len() > queue.idle_threads && queue.threads < MAX_THREADS {
            queue.threads += 1;
            let shared = shared.clone();
            Stage::spawn("decode-slow", move || Ok(self::work(&shared)?));
        }
    }

    /// Does a command and an entry. Says whether there is more.
    fn step(&self, shared: &Shared) -> Result<bool, log::Error> {
        let (decoder, reader) = &mut *self.tools.lock();
        let (command, entries) = {
            let mut work = self.work.lock();
            (work.commands.pop_front(), work.entries)
        };
        let entry = entries
            .map(|(cursor, last)| self.next_entry(shared, reader, cursor, last))
            .transpose()?;

        let started = stage::thread_time();
        if let Some(command) = command {
            command.answer(decoder, shared);
        }
        if let Some(entry) = &entry {
            shared.events.submit(
                vec![decoder.draft(&shared.roster, Some(self.owner), entry)],
                Marks::default(),
            );
        }
        let cost = stage::thread_time() - started;
        shared.metrics.decode.observe(cost);
        shared.roster.charge(self.owner, cost);
        if Arc::strong_count(&self.census) > MAX_KEPT_INSTANCES {
            decoder.forget(self.owner);
            reader.rest();
        }

        let mut work = self.work.lock();
        if let (Some(entry), Some((_, last))) = (entry, work.entries) {
            work.entries = (entry.position < last).then_some((reader.position(), last));
        }
        work.scheduled = work.entries.is_some() || !work.commands.is_empty();
        if !work.scheduled {
            reader.rest();
        }
        Ok(work.scheduled)
    }

    /// The first of the lane's entries from `cursor` on. The one at `last` is such an entry.
    fn next_entry(
        &self,
        shared: &Shared,
        reader: &mut Reader,
        cursor: Position,
        last: Position,
    ) -> Result<Entry, log::Error> {
        reader.seek(cursor);
        loop {
            let entry = Entry::parse(reader.read_at(reader.position())?, &shared.journal)?;
            let imei = entry.header.imei();
            let is_ours = shared.worker_of(imei) == self.worker
                && imei.and_then(|imei| shared.roster.owner(imei)) == Some(self.owner)
                && shared.is_due(&entry);
            if is_ours || entry.position >= last {
                return Ok(entry);
            }
        }
    }
}
