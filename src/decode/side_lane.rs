//! A thread of low priority that decodes one slow customer's share of one worker's entries.
//!
//! It reads the journal at its own cursor, so its backlog costs no memory. The worker tells it how
//! far it may go, and takes the customer back once it has caught up and is quick again.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rustix::time::{ClockId, clock_gettime};

use super::decoder::Decoder;
use super::{Command, Shared};
use crate::journal::Entry;
use crate::log::{self, Position};
use crate::plugin::Mode;
use crate::stage::{self, Stage};

const MAX_COMMANDS: usize = 64;

/// The processor time that a customer has taken beyond its allowance for each message.
#[derive(Clone, Copy, Default)]
pub struct Debt(Duration);

impl Debt {
    pub const ALLOWANCE: Duration = Duration::from_micros(200);
    const HIGH: Duration = Duration::from_millis(10);

    pub fn charge(&mut self, cost: Duration) {
        // Capped, so that a hundred quick messages make up for anything.
        self.0 = (self.0 + cost).saturating_sub(Self::ALLOWANCE).min(2 * Self::HIGH);
    }

    pub fn is_high(self) -> bool {
        self.0 > Self::HIGH
    }
}

/// The processor time of the calling thread.
pub fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

#[derive(Default)]
struct Work {
    /// From the cursor to the last entry that the worker has left to the lane, inclusive.
    entries: Option<(Position, Position)>,
    commands: VecDeque<Command>,
    busy: bool,
    debt: Debt,
    dismissed: bool,
}

/// Dropping this lets the thread end in its own time, which on a busy host may be long.
pub struct SideLane {
    work: Arc<(Mutex<Work>, Condvar)>,
}

impl Drop for SideLane {
    fn drop(&mut self) {
        self.update(|work| work.dismissed = true);
    }
}

impl SideLane {
    pub fn start(shared: Arc<Shared>, worker: usize, owner: usize, debt: Debt) -> Self {
        tracing::debug!(
            "{}: the plugin is slow, and gets a thread of its own",
            shared.roster.customer(owner).name
        );
        let work = Arc::new((Mutex::new(Work { debt, ..Work::default() }), Condvar::new()));
        let lane = Lane { shared, worker, owner, work: work.clone() };
        Stage::spawn("decode-slow", move || Ok(lane.run()?));
        Self { work }
    }

    /// Leaves the entry at `position` to the lane.
    pub fn extend_to(&self, position: Position) {
        self.update(|work| work.entries.get_or_insert((position, position)).1 = position);
    }

    pub fn encode(&self, command: Command) {
        self.update(|work| {
            if work.commands.len() < MAX_COMMANDS {
                work.commands.push_back(command);
            }
        });
    }

    /// Where the entries start that the lane has yet to submit.
    pub fn floor(&self) -> Option<Position> {
        self.work.0.lock().entries.map(|(cursor, _)| cursor)
    }

    pub fn has_recovered(&self) -> bool {
        let work = self.work.0.lock();
        work.entries.is_none() && work.commands.is_empty() && !work.busy && work.debt.0.is_zero()
    }

    fn update(&self, change: impl FnOnce(&mut Work)) {
        change(&mut self.work.0.lock());
        self.work.1.notify_one();
    }
}

struct Lane {
    shared: Arc<Shared>,
    worker: usize,
    owner: usize,
    work: Arc<(Mutex<Work>, Condvar)>,
}

impl Lane {
    fn run(self) -> Result<(), log::Error> {
        stage::yield_to_others();
        let (shared, (work, changed)) = (&self.shared, &*self.work);
        let mut decoder = Decoder::new(Mode::Live, 1);
        let mut reader = shared.journal.reader(Position::START);
        loop {
            let (command, entries) = {
                let mut work = work.lock();
                changed.wait_while(&mut work, |work| {
                    !work.dismissed && work.entries.is_none() && work.commands.is_empty()
                });
                if work.dismissed {
                    return Ok(());
                }
                work.busy = true;
                (work.commands.pop_front(), work.entries)
            };
            let halted = shared.side_lanes_halted.read();
            if *halted {
                return Ok(());
            }

            let entry = entries
                .map(|(cursor, last)| self.next_entry(&mut reader, cursor, last))
                .transpose()?;
            let started = thread_time();
            if let Some(command) = command {
                command.answer(&mut decoder, shared);
            }
            if let Some(entry) = &entry {
                shared
                    .events
                    .submit(vec![decoder.draft(&shared.roster, Some(self.owner), entry)], None);
            }

            let mut work = work.lock();
            work.busy = false;
            work.debt.charge(thread_time() - started);
            if let (Some(entry), Some((_, last))) = (entry, work.entries) {
                work.entries = (entry.position < last).then_some((reader.position(), last));
            }
        }
    }

    /// The first of the lane's entries from `cursor` on. The one at `last` is such an entry.
    fn next_entry(
        &self,
        reader: &mut log::Reader,
        cursor: Position,
        last: Position,
    ) -> Result<Entry, log::Error> {
        let shared = &self.shared;
        reader.seek(cursor);
        loop {
            let entry = Entry::parse(reader.read_at(reader.position())?, &shared.journal)?;
            let imei = entry.header.imei();
            let is_ours = shared.worker_of(imei) == self.worker
                && imei.and_then(|imei| shared.roster.owner(imei)) == Some(self.owner)
                && !shared.was_decoded(&entry);
            if is_ours || entry.position >= last {
                return Ok(entry);
            }
        }
    }
}
