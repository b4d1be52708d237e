//! The state that the task of every sink has, whichever driver it runs.

use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::{sleep, sleep_until};

use super::backoff::Backoff;
use super::connections::Allowance;
use super::dead_letter;
use super::feed::Feed;
use crate::sinks::Outgoing;
use crate::storage::event_log::Submitter;

/// A sink that has caught up lets events gather for this long, so that its writes are few and
/// large.
pub const GATHER_TIME: Duration = Duration::from_millis(10);

const NOT_LISTED: &str = "its customer does not list this sink at its present address";

/// The time at which a sink must stop, even if it has not caught up.
pub struct Deadline(pub watch::Receiver<Option<Instant>>);

impl Deadline {
    pub fn get(&self) -> Option<Instant> {
        *self.0.borrow()
    }

    pub fn has_passed(&self) -> bool {
        self.get().is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// Waits until a deadline is set. After that it waits only briefly, so that the caller polls:
    /// nothing tells a sink that the router has reached the end of the log.
    pub async fn tick(&mut self) {
        if self.get().is_some() && !self.0.has_changed().unwrap_or_default() {
            sleep(GATHER_TIME).await;
        } else if self.0.changed().await.is_err() {
            // The server failed to start, and the process is about to exit.
            std::future::pending().await
        }
    }
}

/// The state that every type of sink works with.
pub struct Task {
    pub feed: Feed,
    pub events: Submitter,
    pub deadline: Deadline,
    /// The backoff of the whole sink. Each request also has its own.
    pub backoff: Backoff,
    pub allowance: Allowance,
    pub max_attempts: Option<usize>,
}

impl Task {
    /// Does the same as [`Feed::next`], but first makes dead letters of the events that the sink
    /// may not deliver.
    pub async fn next(&mut self) -> anyhow::Result<Option<Vec<Outgoing>>> {
        let Some(mut events) = self.feed.next().await? else { return Ok(None) };
        let audience = self.feed.audience();
        let is_not_listed = |event: &mut Outgoing| {
            !audience.as_ref().is_some_and(|audience| audience.has(&event.customer))
        };
        let drafts: Vec<_> = events
            .extract_if(.., is_not_listed)
            .map(|event| dead_letter::draft(&self.feed, &event, NOT_LISTED))
            .collect();
        if !drafts.is_empty() {
            dead_letter::commit(&self.events, drafts).await?;
        }
        Ok(Some(events))
    }
}

/// Sleeps until `time`, or forever if it is `None`.
pub async fn sleep_until_set(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time.into()).await,
        None => std::future::pending().await,
    }
}
