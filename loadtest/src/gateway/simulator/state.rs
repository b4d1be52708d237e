//! The state that a simulator's thread shares with its owner: the network and its real clock.
//!
//! Invariants: each change first brings the network up to date, with a bounded amount of work. If
//! the machine cannot keep up, the virtual clock slows down, and callers do not wait longer.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::{Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime};

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use tokio::sync::Notify;

use super::{MailOutlet, SessionTimes, SimulatorConfig, Speed};
use crate::Share;
use crate::fleet::FleetError;
use crate::gateway::{Event, MtFault, Network, Time};

const STEPS_PER_LOCK: usize = 1000;
const POISONED: &str = "the simulator has panicked";

/// How many MT clients are connected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Connections {
    /// The number of open connections.
    pub open: usize,
    /// The most connections that were open at once since the start.
    pub peak: usize,
}

pub(super) struct State {
    pub network: Network,
    pub destination: Option<SocketAddr>,
    pub mail_to: Option<MailOutlet>,
    pub connections: Connections,
    /// The faults for the next requests, one each. They come before `standing_fault`.
    pub next_faults: VecDeque<MtFault>,
    pub standing_fault: Option<(MtFault, Share)>,
    /// Whether the virtual clock has ever slowed down because the machine could not keep up.
    pub slowed: bool,
    rng: Xoshiro256PlusPlus,
    speed: Speed,
    session_times: SessionTimes,
    /// The real time at which the network's clock was last brought up to date.
    synced: Instant,
}

impl State {
    /// The fault for the request that has just come.
    pub(super) fn draw_fault(&mut self) -> Option<MtFault> {
        self.next_faults.pop_front().or_else(|| {
            let (fault, share) = self.standing_fault?;
            share.draw(&mut self.rng).then_some(fault)
        })
    }

    /// The real time until the virtual moment `due`.
    pub(super) fn real_wait(&self, due: Time) -> Duration {
        let seconds = due.since(self.network.now()).as_secs_f64() / self.speed.factor();
        Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
    }

    fn catch_up(&mut self) {
        let now = Instant::now();
        let elapsed = now - std::mem::replace(&mut self.synced, now);
        let until = self.network.now() + elapsed.mul_f64(self.speed.factor());
        if self.session_times == SessionTimes::Wall {
            self.network.stamp_sessions(SystemTime::now().into());
        }
        self.slowed |= (0..STEPS_PER_LOCK).all(|_| self.network.step(until));
    }
}

pub(super) struct Shared {
    state: Mutex<State>,
    /// Wakes the task that keeps time, whose next deadline may have moved.
    pub changed: Notify,
    /// Wakes threads that wait for an event.
    event_recorded: Condvar,
}

impl Shared {
    pub(super) fn new(config: SimulatorConfig) -> Result<Self, FleetError> {
        let state = State {
            network: Network::new(config.network, SystemTime::now().into())?,
            destination: config.deliver_to,
            mail_to: config.mail_to,
            connections: Connections::default(),
            next_faults: VecDeque::new(),
            standing_fault: config.mt_fault,
            slowed: false,
            rng: Xoshiro256PlusPlus::seed_from_u64(config.seed),
            speed: config.speed,
            session_times: config.session_times,
            synced: Instant::now(),
        };
        Ok(Self {
            state: Mutex::new(state),
            changed: Notify::new(),
            event_recorded: Condvar::new(),
        })
    }

    /// Locks the state without advancing the clock. Use it only for work that does not affect the
    /// network's deadlines.
    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect(POISONED)
    }

    /// Advances the clock to the present, and then changes the state. This is for the task that
    /// keeps time.
    pub(super) fn tick<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.lock();
        state.catch_up();
        let result = change(&mut state);
        self.event_recorded.notify_all();
        result
    }

    /// Does the same as `tick`, and also wakes the task that keeps time. All other callers use
    /// this.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = self.tick(change);
        self.changed.notify_one();
        result
    }

    pub(super) fn wait_for(
        &self,
        limit: Duration,
        mut wanted: impl FnMut(&Event) -> bool,
    ) -> Option<Event> {
        let (mut cursor, mut found) = (0, None);
        let waited = self.event_recorded.wait_timeout_while(self.lock(), limit, |state| {
            let mut unseen = state.network.gateway().events().unseen(&mut cursor);
            found = unseen.find(|event| wanted(event)).cloned();
            found.is_none()
        });
        drop(waited.expect(POISONED));
        found
    }
}
