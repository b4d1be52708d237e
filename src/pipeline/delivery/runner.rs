//! The task of one sink: starts it from its bookmark, again after any failure, until told to finish.

use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{sleep, sleep_until};

use super::backoff::Backoff;
use super::connections::Allowance;
use super::feed::Feed;
use super::{dead_letter, driver, file_driver};
use crate::catalog::Sink;
use crate::sinks::{Outgoing, Output};
use crate::storage::event_log::Submitter;

/// A sink that has caught up lets this much gather, which makes its writes few and large.
pub const PACE: Duration = Duration::from_millis(10);

const NOT_LISTED: &str = "its customer does not list this sink at its present address";

pub struct Runner {
    deadline: watch::Sender<Option<Instant>>,
    task: JoinHandle<()>,
}

impl Runner {
    pub fn start(
        runtime: &Handle,
        config: &Sink,
        allowance: Allowance,
        feed: Feed,
        events: Submitter,
    ) -> Self {
        let (deadline, watched) = watch::channel(None);
        let task = Task {
            feed,
            events,
            deadline: Deadline(watched),
            backoff: Backoff::default(),
            allowance,
            max_attempts: config.max_attempts,
        };
        let mut target = config.target.clone();
        target.keys_mut().limit_connections(allowance.connections);
        Self { deadline, task: runtime.spawn(task.run(target.output())) }
    }

    pub fn finish_by(&self, deadline: Instant) {
        self.deadline.send_replace(Some(deadline));
    }

    pub async fn join(self) {
        self.task.await.expect("a panic ends the process");
    }
}

/// When to stop, if the sink has not caught up before.
pub struct Deadline(watch::Receiver<Option<Instant>>);

impl Deadline {
    pub fn get(&self) -> Option<Instant> {
        *self.0.borrow()
    }

    pub fn has_passed(&self) -> bool {
        self.get().is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// Ready when one is set, and from then on every so often: no event tells a sink that the
    /// router has reached the end of the log.
    pub async fn nears(&mut self) {
        if self.get().is_some() && !self.0.has_changed().unwrap_or_default() {
            sleep(PACE).await;
        } else if self.0.changed().await.is_err() {
            // The server failed to start, and the process is on its way out.
            std::future::pending().await
        }
    }
}

/// What every type of sink works with.
pub struct Task {
    pub feed: Feed,
    pub events: Submitter,
    pub deadline: Deadline,
    /// Of the sink as a whole.
    pub backoff: Backoff,
    pub allowance: Allowance,
    pub max_attempts: Option<usize>,
}

impl Task {
    /// As [`Feed::next`], but events that the sink may not carry become dead letters first.
    pub async fn next(&mut self) -> anyhow::Result<Option<Vec<Outgoing>>> {
        let Some(mut events) = self.feed.next().await? else { return Ok(None) };
        let audience = self.feed.audience();
        let is_foreign = |event: &mut Outgoing| {
            !audience.as_ref().is_some_and(|audience| audience.has(&event.customer))
        };
        let letters: Vec<_> = events
            .extract_if(.., is_foreign)
            .map(|event| dead_letter::draft(&self.feed, &event, NOT_LISTED))
            .collect();
        if !letters.is_empty() {
            dead_letter::commit(&self.events, letters).await?;
        }
        Ok(Some(events))
    }

    async fn run(mut self, output: Output) {
        while let Err(error) = self.deliver(&output).await {
            self.feed.rest();
            self.feed.health().fail(&error);
            tokio::select! {
                () = sleep(self.backoff.fail()) => {}
                () = self.deadline.nears() => {}
            }
            if self.deadline.get().is_some() {
                return;
            }
        }
    }

    async fn deliver(&mut self, output: &Output) -> anyhow::Result<()> {
        match output {
            Output::File(path) => file_driver::run(self, path).await,
            Output::Endpoint(connector) => driver::run(self, connector.clone()).await,
        }
    }
}

/// Ready at `time`, or never.
pub async fn alarm(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time.into()).await,
        None => std::future::pending().await,
    }
}
