//! A worker decodes its share of the devices, and keeps slow customers out of the others' way.

use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use foldhash::HashMap;

use super::decoder::{Decoder, MAX_INSTANCES};
use super::side_lane::{Debt, SideLane, thread_time};
use super::{Command, Shared};
use crate::event_log::Draft;
use crate::journal::Entry;
use crate::log::Position;
use crate::plugin::Mode;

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
    /// Both by customer.
    debts: Vec<Debt>,
    side_lanes: HashMap<usize, SideLane>,
    /// The thread's processor time when last read. Reading it costs a system call.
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
            debts: vec![Debt::default(); shared.roster.len()],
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
            self.clock = thread_time();
            match job {
                Ok(Job::Decode { entries, end }) => {
                    entries.iter().for_each(|entry| self.decode(entry));
                    self.end = end;
                }
                Ok(Job::Encode(command)) => self.encode(command),
                Err(RecvTimeoutError::Timeout) => {}
                Ok(Job::Stop) | Err(RecvTimeoutError::Disconnected) => break,
            }
            floor = self.submit_with_floor();
        }
        self.submit_with_floor();
    }

    fn decode(&mut self, entry: &Entry) {
        let owner = entry.header.imei().and_then(|imei| self.shared.roster.owner(imei));
        if let Some(lane) = owner.and_then(|owner| self.side_lane(owner)) {
            return lane.extend_to(entry.position);
        }
        let started = Instant::now();
        let draft = self.decoder.draft(&self.shared.roster, owner, entry);
        owner.inspect(|owner| self.charge(*owner, started));
        self.draft_bytes += draft.size();
        self.drafts.push(draft);
        if self.draft_bytes >= SUBMIT_BYTES {
            self.submit(None);
        }
    }

    fn encode(&mut self, command: Command) {
        let owner = self.shared.roster.owner(command.imei);
        if let Some(lane) = owner.and_then(|owner| self.side_lane(owner)) {
            return lane.encode(command);
        }
        let started = Instant::now();
        command.answer(&mut self.decoder, &self.shared);
        owner.inspect(|owner| self.charge(*owner, started));
    }

    /// The customer's side lane, if it belongs on one now.
    fn side_lane(&mut self, owner: usize) -> Option<&SideLane> {
        let health = &self.shared.roster.customer(owner).codec.as_ref()?.health;
        let is_clean = health.lock().is_clean();
        match self.side_lanes.get(&owner) {
            None if is_clean && !self.debts[owner].is_high() => return None,
            None => {
                // Its events so far must be in the log ahead of the lane's.
                self.submit(None);
                let debt = mem::take(&mut self.debts[owner]);
                self.side_lanes
                    .insert(owner, SideLane::start(self.shared.clone(), self.index, owner, debt));
            }
            Some(lane) if is_clean && lane.has_recovered() => drop(self.side_lanes.remove(&owner)),
            Some(_) => {}
        }
        self.side_lanes.get(&owner)
    }

    fn charge(&mut self, owner: usize, started: Instant) {
        let mut cost = started.elapsed();
        if cost > Debt::ALLOWANCE {
            // Time in which the thread did not run is not the plugin's doing.
            let before = mem::replace(&mut self.clock, thread_time());
            cost = cost.min(self.clock - before);
        }
        self.debts[owner].charge(cost);
    }

    /// Returns this worker's floor.
    fn submit_with_floor(&mut self) -> Position {
        let own =
            self.side_lanes.values().filter_map(SideLane::floor).fold(self.end, Position::min);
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
            self.shared.events.submit(mem::take(&mut self.drafts), floor);
        }
    }
}
