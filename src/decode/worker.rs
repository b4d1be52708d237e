//! A worker decodes its share of the devices, and keeps slow customers out of the others' way.

use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use foldhash::HashMap;

use super::decoder::{Decoder, MAX_INSTANCES};
use super::health::ALLOWANCE;
use super::side_lane::SideLane;
use super::{Command, Shared};
use crate::event_log::{Draft, Marks};
use crate::journal::Entry;
use crate::log::Position;
use crate::plugin::Mode;
use crate::stage::thread_time;

/// Drafts are handed on once they are this large, also within a round.
const SUBMIT_BYTES: usize = 256 << 10;

/// How often the floor is looked at while only side lanes move it.
const FLOOR_INTERVAL: Duration = Duration::from_millis(50);

pub enum Job {
    /// All of this worker's entries up to `end`.
    Decode {
        entries: Vec<Entry>,
        end: Position,
    },
    Encode(Command),
    Stop,
}

pub struct Worker {
    shared: Arc<Shared>,
    index: usize,
    decoder: Decoder,
    /// By customer.
    side_lanes: HashMap<usize, Arc<SideLane>>,
    /// The thread's processor time when last read.
    clock: Duration,
    drafts: Vec<Draft>,
    draft_bytes: usize,
    end: Position,
}

impl Worker {
    pub fn new(shared: Arc<Shared>, index: usize) -> Self {
        Self {
            index,
            decoder: Decoder::new(Mode::Live, MAX_INSTANCES / shared.workers),
            side_lanes: HashMap::default(),
            clock: Duration::ZERO,
            drafts: Vec::new(),
            draft_bytes: 0,
            end: shared.resumed.floor,
            shared,
        }
    }

    pub fn run(mut self, jobs: &Receiver<Job>) {
        let mut floor = self.end;
        loop {
            let job = if floor < self.end {
                jobs.recv_timeout(FLOOR_INTERVAL)
            } else {
                jobs.recv().map_err(Into::into)
            };
            floor = match job {
                Ok(Job::Stop) | Err(RecvTimeoutError::Disconnected) => break,
                job => self.step(job.ok()),
            };
        }
        self.submit_with_floor();
    }

    /// Does a job, if there is one, and returns this worker's floor.
    pub fn step(&mut self, job: Option<Job>) -> Position {
        self.clock = thread_time();
        match job {
            Some(Job::Decode { entries, end }) => {
                entries.iter().for_each(|entry| self.decode(entry));
                self.end = end;
            }
            Some(Job::Encode(command)) => self.encode(command),
            Some(Job::Stop) | None => {}
        }
        self.submit_with_floor()
    }

    fn decode(&mut self, entry: &Entry) {
        let owner = entry.header.imei().and_then(|imei| self.shared.roster.owner(imei));
        if let Some(lane) = owner.and_then(|owner| self.side_lane(owner)) {
            return lane.extend_to(&self.shared, entry.position);
        }
        let started = Instant::now();
        let draft = self.decoder.draft(&self.shared.roster, owner, entry);
        self.charge(owner, started);
        self.draft_bytes += draft.size();
        self.drafts.push(draft);
        if self.draft_bytes >= SUBMIT_BYTES {
            self.submit(None);
        }
    }

    fn encode(&mut self, command: Command) {
        let owner = self.shared.roster.owner(command.imei);
        if let Some(lane) = owner.and_then(|owner| self.side_lane(owner)) {
            return lane.encode(&self.shared, command);
        }
        let started = Instant::now();
        command.answer(&mut self.decoder, &self.shared);
        self.charge(owner, started);
    }

    /// The customer's side lane, if it belongs on one now.
    fn side_lane(&mut self, owner: usize) -> Option<Arc<SideLane>> {
        let is_suspect =
            self.shared.roster.customer(owner).codec.as_ref()?.health.lock().is_suspect();
        match self.side_lanes.get(&owner) {
            None if is_suspect => {
                // Its events so far must be in the log ahead of the lane's.
                self.submit(None);
                self.decoder.forget(owner);
                self.side_lanes.insert(owner, SideLane::new(&self.shared, self.index, owner));
            }
            Some(lane) if !is_suspect && lane.is_idle() => drop(self.side_lanes.remove(&owner)),
            _ => {}
        }
        self.side_lanes.get(&owner).cloned()
    }

    fn charge(&mut self, owner: Option<usize>, started: Instant) {
        let mut cost = started.elapsed();
        if cost > ALLOWANCE {
            // Time in which the thread did not run is not the plugin's doing.
            let before = mem::replace(&mut self.clock, thread_time());
            cost = cost.min(self.clock - before);
        }
        self.shared.metrics.decode.observe(cost);
        owner.inspect(|owner| self.shared.roster.charge(*owner, cost));
    }

    /// Returns this worker's floor.
    fn submit_with_floor(&mut self) -> Position {
        let own =
            self.side_lanes.values().filter_map(|lane| lane.floor()).fold(self.end, Position::min);
        let shared = self.shared.clone();
        // Held across the submission, so that no floor enters the log ahead of its events.
        let mut floors = shared.floors.lock();
        let moved = mem::replace(&mut floors[self.index], own) != own;
        self.submit(floors.iter().copied().min().filter(|_| moved));
        own
    }

    fn submit(&mut self, floor: Option<Position>) {
        if !self.drafts.is_empty() || floor.is_some() {
            self.draft_bytes = 0;
            self.shared
                .events
                .submit(mem::take(&mut self.drafts), Marks { decoded: floor, mt_handled: None });
        }
    }
}
