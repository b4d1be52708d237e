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

/// A sink that has caught up lets this much gather, which makes its writes few and large.
pub const PACE: Duration = Duration::from_millis(10);

const NOT_LISTED: &str = "its customer does not list this sink at its present address";

/// When to stop, if the sink has not caught up before.
pub struct Deadline(pub watch::Receiver<Option<Instant>>);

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
}

/// Ready at `time`, or never.
pub async fn alarm(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time.into()).await,
        None => std::future::pending().await,
    }
}
