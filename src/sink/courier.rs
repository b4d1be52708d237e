//! Drives an [`Endpoint`]: batches, requests in flight, retries, dead letters and the bookmark.
//!
//! | An attempt ends | Then |
//! |---|---|
//! | acknowledged | Its events are settled. |
//! | [`Failure::Refused`] | Several events go again in halves; a lone one becomes a dead letter. |
//! | [`Failure::Later`] | It waits and keeps its place among the requests; the others go on. |
//! | [`Failure::Down`], or timed out | All wait for a new connection, and one tries it first. |
//!
//! The bookmark stands at the oldest event that is not settled, so a courier may be dropped at any
//! point.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use tokio::task::{JoinSet, coop};

use super::bookmarks::Bookmark;
use super::dead_letter;
use super::endpoint::{self, Endpoint, Failure, Limits};
use super::runner::{PACE, Task, alarm};
use super::window::{Request, Window};
use crate::text::describe;

/// No `Retry-After` holds a sink for longer.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// How far a sink looks past the events of devices that have to wait. One that is down holds little,
/// and leaves its backlog on disk.
const LOOK_AHEAD: usize = 1024;
const LOOK_AHEAD_WHILE_DOWN: usize = 64;

/// Returns when the task is finished, or the event log cannot be read.
pub async fn run<E: Endpoint>(task: &mut Task, config: &E::Config) -> anyhow::Result<()> {
    task.feed.rewind();
    let courier = Courier::<E> {
        task,
        config,
        limits: E::limits(config),
        endpoint: None,
        window: Window::default(),
        jobs: JoinSet::new(),
        retries: VecDeque::new(),
        troubled: 0,
        paused_until: Instant::now(),
        caught_up_at: None,
    };
    courier.run().await
}

struct Courier<'a, E: Endpoint> {
    task: &'a mut Task,
    config: &'a E::Config,
    limits: Limits,
    endpoint: Option<Arc<E>>,
    window: Window,
    jobs: JoinSet<Done<E>>,
    /// Requests that are not in a job, and when each may go.
    retries: VecDeque<(Instant, Request)>,
    /// How many requests have failed and not succeeded since.
    troubled: usize,
    paused_until: Instant,
    /// When the feed ran dry, unless it has had news since.
    caught_up_at: Option<Instant>,
}

/// What a job comes back with.
enum Done<E> {
    Connecting(anyhow::Result<E>),
    Attempt {
        request: Request,
        endpoint: Arc<E>,
        outcome: Result<(), Failure>,
    },
    /// The request's part is a dead letter now, and durably so.
    Buried(Request),
}

impl<E: Endpoint> Courier<'_, E> {
    async fn run(mut self) -> anyhow::Result<()> {
        loop {
            if self.caught_up_at.is_none() && self.has_room() {
                match self.task.feed.next().await? {
                    Some(events) => self.window.add(events),
                    None => self.caught_up_at = Some(Instant::now()),
                }
            }
            while let Some(done) = self.jobs.try_join_next() {
                self.take_in(done?);
            }
            self.report();
            if self.is_finished() {
                return Ok(());
            }
            let next_start = self.start_jobs();

            let has_room = self.has_room();
            if self.caught_up_at.is_none() && has_room {
                coop::consume_budget().await;
                continue;
            }
            let Task { feed, deadline, .. } = &mut *self.task;
            tokio::select! {
                Some(done) = self.jobs.join_next() => self.take_in(done?),
                () = feed.news(self.caught_up_at.map(|at| at + PACE)), if has_room => {
                    self.caught_up_at = None;
                }
                () = alarm(next_start) => {}
                () = deadline.nears() => self.caught_up_at = None,
            }
        }
    }

    fn has_room(&self) -> bool {
        let is_down = self.task.backoff.has_failed();
        self.window.has_room(if is_down { LOOK_AHEAD_WHILE_DOWN } else { LOOK_AHEAD })
    }

    fn is_failing(&self) -> bool {
        self.troubled > 0 || (self.endpoint.is_none() && self.task.backoff.has_failed())
    }

    fn is_finished(&self) -> bool {
        let is_done = self.window.oldest().is_none() && self.task.feed.is_at_end();
        let is_stuck = self.is_failing() && self.jobs.is_empty();
        self.task.deadline.has_passed()
            || (self.task.deadline.get().is_some() && (is_done || is_stuck))
    }

    fn report(&mut self) {
        let (oldest, is_failing) = (self.window.oldest(), self.is_failing());
        let feed = &mut self.task.feed;
        let cursor = oldest.map_or(feed.cursor(), |(position, _)| position);
        feed.mark(Bookmark { cursor, file: None });
        feed.health().oldest = oldest;
        if is_failing { feed.rest() } else { feed.health().recover() }
    }

    /// Starts all that may start, and says when more may if nothing happens meanwhile.
    fn start_jobs(&mut self) -> Option<Instant> {
        let now = Instant::now();
        if now < self.paused_until {
            return Some(self.paused_until);
        }
        let Some(endpoint) = self.endpoint.clone() else {
            // Attempts on the old connection end first, so that none overtakes a later one.
            if self.jobs.is_empty() {
                let config = self.config.clone();
                self.jobs.spawn(async move { Done::Connecting(endpoint::connect(&config).await) });
            }
            return None;
        };
        let width = if self.task.backoff.has_failed() { 1 } else { self.limits.concurrency };
        while self.jobs.len() < width {
            let Some(request) = self.next_request(now) else {
                return self.retries.iter().map(|(due, _)| *due).min();
            };
            let (endpoint, limits) = (endpoint.clone(), self.limits);
            self.jobs.spawn(async move {
                let outcome = limits.in_time(endpoint.deliver(request.part())).await;
                Done::Attempt { request, endpoint, outcome }
            });
        }
        None
    }

    /// A new one comes first, so that one event that always fails cannot keep the sink down.
    fn next_request(&mut self, now: Instant) -> Option<Request> {
        if self.jobs.len() + self.retries.len() < self.limits.concurrency
            && let Some(request) = self.window.begin(self.limits.batch)
        {
            return Some(request);
        }
        let index = self.retries.iter().position(|(due, _)| *due <= now)?;
        self.retries.remove(index).map(|(_, request)| request)
    }

    fn take_in(&mut self, done: Done<E>) {
        // Any answer shows that the connection works.
        if let Done::Attempt { outcome, .. } = &done
            && !matches!(outcome, Err(Failure::Down(_)))
            && self.endpoint.is_some()
        {
            self.task.backoff.reset();
        }
        match done {
            Done::Connecting(Ok(endpoint)) => self.endpoint = Some(Arc::new(endpoint)),
            Done::Connecting(Err(error)) => self.go_down(&error),
            Done::Buried(request) => self.settle(request),
            Done::Attempt { request, outcome: Ok(()), .. } => {
                self.task.feed.health().delivered.add(request.part().len() as u64);
                self.settle(request);
            }
            Done::Attempt { mut request, outcome: Err(failure), endpoint } => match failure {
                Failure::Refused(_) if request.part().len() > 1 => {
                    request.halve();
                    self.retries.push_back((Instant::now(), request));
                }
                Failure::Refused(reason) => self.bury(request, describe(&reason), endpoint),
                Failure::Later { cause, pause } => {
                    self.task.feed.health().fail(&cause);
                    self.pause(pause.unwrap_or_default().min(LONGEST_PAUSE));
                    let wait = self.note_failure(&mut request);
                    self.retries.push_back((Instant::now() + wait, request));
                }
                Failure::Down(cause) => {
                    // Requests that fail together count as one failure of the connection.
                    if self.endpoint.take().is_some() {
                        self.go_down(&cause);
                    }
                    self.note_failure(&mut request);
                    self.retries.push_back((Instant::now(), request));
                }
            },
        }
    }

    fn settle(&mut self, request: Request) {
        self.troubled -= usize::from(request.backoff.has_failed());
        self.retries.extend(self.window.end(request).map(|rest| (Instant::now(), rest)));
    }

    fn bury(&mut self, request: Request, reason: String, endpoint: Arc<E>) {
        let Task { feed, events, .. } = &*self.task;
        let event = &request.part()[0];
        feed.health().refuse(event, &reason);
        let (draft, events) = (dead_letter::draft(&feed.name, event, &reason), events.clone());
        self.jobs.spawn(async move {
            if dead_letter::commit(&events, vec![draft]).await.is_ok() {
                return Done::Buried(request);
            }
            let outcome = Err(Failure::Down(anyhow!("the event log has closed")));
            Done::Attempt { request, endpoint, outcome }
        });
    }

    fn note_failure(&mut self, request: &mut Request) -> Duration {
        self.troubled += usize::from(!request.backoff.has_failed());
        request.backoff.fail()
    }

    fn go_down(&mut self, cause: &anyhow::Error) {
        self.task.feed.health().fail(cause);
        let wait = self.task.backoff.fail();
        self.pause(wait);
    }

    fn pause(&mut self, length: Duration) {
        self.paused_until = self.paused_until.max(Instant::now() + length);
    }
}
