//! The sink driver. It runs an [`Endpoint`]: batches, requests in flight, retries and the cursor.
//! [`outcomes`] handles the result of each attempt.
//!
//! A request that waits for a retry does not count as in flight, and retries use at most half of
//! the endpoint's concurrency. So devices that keep failing do not stop the others.
//!
//! The cursor stays at the oldest event that is not settled, so a driver may be dropped at any
//! point.

mod outcomes;

use std::sync::Arc;
use std::time::Instant;

use burstline_log::Offset;
use tokio::sync::SemaphorePermit;
use tokio::task::{JoinSet, coop};

use super::in_flight::{InFlight, Request};
use super::retries::Retries;
use super::sink_cursors::SinkCursor;
use super::task::{GATHER_TIME, Task, sleep_until_set};
use crate::sinks::{Connector, Endpoint, Failure, Limits};
use crate::storage::event_log::Stopping;

/// How many events a sink reads past those of devices that are in a request. A sink that is down
/// reads few, and leaves its backlog on disk.
const LOOK_AHEAD: usize = 1024;
const LOOK_AHEAD_WHILE_DOWN: usize = 64;

/// Returns when the task is finished, or the event log cannot be read or written.
pub async fn run(task: &mut Task, connector: Arc<dyn Connector>) -> anyhow::Result<()> {
    task.feed.rewind();
    let driver = SinkDriver {
        task,
        limits: connector.limits(),
        connector,
        connection: None,
        in_flight: InFlight::default(),
        jobs: JoinSet::new(),
        retries: Retries::default(),
        retries_in_flight: 0,
        last_was_retry: false,
        deliveries: 0,
        newest_delivered: Offset::START,
        refusals_in_a_row: 0,
        paused_until: Instant::now(),
        caught_up_at: None,
    };
    driver.run().await
}

struct SinkDriver<'a> {
    task: &'a mut Task,
    connector: Arc<dyn Connector>,
    limits: Limits,
    connection: Option<Arc<Connection>>,
    in_flight: InFlight,
    jobs: JoinSet<JobResult>,
    retries: Retries,
    retries_in_flight: usize,
    last_was_retry: bool,
    /// How many requests have succeeded.
    deliveries: u64,
    newest_delivered: Offset,
    /// How many events have been refused, and made dead letters, since the last delivery.
    refusals_in_a_row: usize,
    paused_until: Instant,
    /// When the feed caught up, unless it has been woken since.
    caught_up_at: Option<Instant>,
}

struct Connection {
    endpoint: Box<dyn Endpoint>,
    _allowance: SemaphorePermit<'static>,
}

/// The result of a job that the driver has spawned.
enum JobResult {
    Connecting(anyhow::Result<Connection>),
    Attempt {
        request: Request,
        is_retry: bool,
        outcome: Result<(), Failure>,
    },
    /// The request's event is a dead letter now, and durably so.
    DeadLettered(Result<Request, Stopping>),
}

impl SinkDriver<'_> {
    async fn run(mut self) -> anyhow::Result<()> {
        loop {
            self.read_events().await?;
            while let Some(done) = self.jobs.try_join_next() {
                self.handle_result(done?)?;
            }
            self.report();
            if self.is_finished() {
                return Ok(());
            }
            let next_start = self.start_jobs();

            let has_room = self.in_flight.has_room(self.look_ahead());
            if (self.caught_up_at.is_none() && has_room)
                || self.in_flight.can_resume(self.look_ahead())
            {
                coop::consume_budget().await;
                continue;
            }
            let Task { feed, deadline, .. } = &mut *self.task;
            tokio::select! {
                Some(done) = self.jobs.join_next() => self.handle_result(done?)?,
                () = feed.wait_for_events(self.caught_up_at.map(|at| at + GATHER_TIME)), if has_room => {
                    self.caught_up_at = None;
                }
                () = feed.wait_for_skip() => self.dead_letter_skipped(),
                () = sleep_until_set(next_start) => {}
                () = deadline.tick() => self.caught_up_at = None,
            }
        }
    }

    async fn read_events(&mut self) -> anyhow::Result<()> {
        if self.in_flight.can_resume(self.look_ahead()) {
            let wanted = self.in_flight.resume(self.limits.batch);
            let offsets: Vec<_> = wanted.iter().map(|(offset, _)| *offset).collect();
            let found = self.task.feed.read_again(&offsets).await?;
            self.in_flight.restore(&wanted, found);
        }
        if self.caught_up_at.is_none() && self.in_flight.has_room(self.look_ahead()) {
            match self.task.next().await? {
                Some(events) => self.in_flight.add(events),
                None => self.caught_up_at = Some(Instant::now()),
            }
        }
        Ok(())
    }

    fn is_down(&self) -> bool {
        self.task.backoff.has_failed()
    }

    fn look_ahead(&self) -> usize {
        if self.is_down() { LOOK_AHEAD_WHILE_DOWN } else { LOOK_AHEAD }
    }

    fn is_failing(&self) -> bool {
        self.task.feed.health().stuck.count() > 0 || (self.connection.is_none() && self.is_down())
    }

    fn is_finished(&self) -> bool {
        let is_done = || self.in_flight.oldest().is_none() && self.task.feed.is_at_end();
        let is_stuck = || self.is_failing() && self.jobs.is_empty();
        self.task.deadline.has_passed()
            || (self.task.deadline.get().is_some() && (is_done() || is_stuck()))
    }

    fn report(&mut self) {
        let (oldest, is_failing) = (self.in_flight.oldest(), self.is_failing());
        let feed = &mut self.task.feed;
        let cursor = oldest.map_or(feed.cursor(), |(offset, _)| offset);
        feed.advance_cursor(SinkCursor { cursor, file: None });
        feed.health().oldest = oldest;
        if is_failing { feed.release_buffers() } else { feed.health().recover() }
    }

    /// Starts every job that may start. Returns the time at which more may start, if nothing
    /// happens before.
    fn start_jobs(&mut self) -> Option<Instant> {
        let now = Instant::now();
        if now < self.paused_until {
            return Some(self.paused_until);
        }
        let Some(connection) = self.connection.clone() else { return self.connect(now) };
        let width = if self.is_down() { 1 } else { self.limits.concurrency };
        while self.jobs.len() < width {
            let Some((request, is_retry)) = self.next_request(now) else {
                if self.task.allowance.takes_turns && self.jobs.is_empty() {
                    self.connection = None;
                }
                return self.retries.next_due().filter(|_| self.may_retry());
            };
            self.last_was_retry = is_retry;
            self.retries_in_flight += usize::from(is_retry);
            self.task.feed.trace(request.events(), "sending");
            let (connection, limits) = (connection.clone(), self.limits);
            self.jobs.spawn(async move {
                let outcome =
                    limits.with_timeout(connection.endpoint.deliver(request.events())).await;
                JobResult::Attempt { request, is_retry, outcome }
            });
        }
        None
    }

    /// Starts to connect, if it may. Returns when to call it again, if nothing happens before.
    fn connect(&mut self, now: Instant) -> Option<Instant> {
        // Attempts on the old connection end first, so that none overtakes a later one.
        if !self.jobs.is_empty() {
            return None;
        }
        let (allowance, due) = (self.task.allowance, self.retries.next_due());
        let has_work = || {
            due.is_some_and(|due| due <= now)
                || (!self.retries.is_full() && self.in_flight.can_begin())
        };
        if allowance.takes_turns && !has_work() {
            return due;
        }
        let (connector, limits) = (self.connector.clone(), self.limits);
        self.jobs.spawn(async move {
            let _allowance = allowance.claim().await;
            let connected = limits.with_timeout(connector.connect()).await;
            JobResult::Connecting(connected.map(|endpoint| Connection { endpoint, _allowance }))
        });
        None
    }

    fn may_retry(&self) -> bool {
        self.retries_in_flight < self.limits.concurrency.div_ceil(2)
    }

    /// New requests and retries alternate. While the sink is down a new one comes first, so that
    /// one event that always fails cannot keep it down. Says whether the request is a retry.
    fn next_request(&mut self, now: Instant) -> Option<(Request, bool)> {
        let order =
            if self.last_was_retry || self.is_down() { [false, true] } else { [true, false] };
        order.into_iter().find_map(|is_retry| {
            let request = match is_retry {
                true if self.may_retry() => self.retries.take_due(now),
                false if !self.retries.is_full() => self.in_flight.begin(self.limits.batch),
                _ => None,
            };
            Some((request?, is_retry))
        })
    }
}
