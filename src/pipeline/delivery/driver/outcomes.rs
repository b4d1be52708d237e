//! What the sink driver does after an attempt.
//!
//! - Acknowledged: the request's events are settled.
//! - [`Failure::Refused`]: a batch is retried in halves. A single event becomes a dead letter, or
//!   waits if the receiver refuses every event.
//! - [`Failure::Later`]: the request waits, and the other devices continue. A batch that fails
//!   again is retried in halves.
//! - [`Failure::Down`], or a timeout: all requests wait for a new connection, and one request tries
//!   it first.
//!
//! An event that waits becomes a dead letter after `max_attempts`, or when the operator skips it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use burstline_core::text::{describe, plural};

use super::{JobResult, SinkDriver};
use crate::pipeline::delivery::dead_letter;
use crate::pipeline::delivery::in_flight::Request;
use crate::sinks::{Failure, Outgoing};
use crate::storage::event_log::Stopping;

/// The longest time for which a `Retry-After` can pause a sink.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// After this many refusals with no delivery between them, the driver assumes that the sink is at
/// fault.
const REFUSALS_IN_A_ROW: usize = 3;

const REFUSES_ALL: &str =
    "every event is refused, so check the sink's settings and the receiver's, such as a secret";

impl SinkDriver<'_> {
    pub(super) fn handle_result(&mut self, done: JobResult) -> Result<(), Stopping> {
        match done {
            JobResult::Connecting(Ok(connection)) => self.connection = Some(Arc::new(connection)),
            JobResult::Connecting(Err(error)) => self.go_down(&error),
            JobResult::DeadLettered(request) => self.settle(request?),
            JobResult::Attempt { request, is_retry, outcome } => {
                self.retries_in_flight -= usize::from(is_retry);
                // Any answer shows that the connection works.
                if !matches!(outcome, Err(Failure::Down(_))) && self.connection.is_some() {
                    self.task.backoff.reset();
                }
                match outcome {
                    Ok(()) => self.succeed(request),
                    Err(failure) => self.fail(request, failure),
                }
                if self.task.allowance.takes_turns {
                    self.connection = None;
                }
            }
        }
        Ok(())
    }

    /// Makes dead letters of the waiting events that the operator has skipped.
    pub(super) fn dead_letter_skipped(&mut self) {
        let skipped = {
            let stuck = &self.task.feed.health().stuck;
            self.retries.take_if(|request| stuck.skipped(request.first().offset).is_some())
        };
        skipped.into_iter().for_each(|request| self.retry_at(Instant::now(), request));
    }

    fn succeed(&mut self, request: Request) {
        let events = request.events();
        self.task.feed.health().note_delivered(events);
        self.task.feed.trace(events, "delivered");
        self.deliveries += 1;
        self.refusals_in_a_row = 0;
        self.newest_delivered =
            events.iter().map(|event| event.offset).fold(self.newest_delivered, Ord::max);
        self.settle(request);
    }

    fn fail(&mut self, mut request: Request, failure: Failure) {
        let now = Instant::now();
        // If other requests succeed, a failure that usually concerns the whole sink concerns only
        // this request.
        let others_succeed = request.failed_after.is_some_and(|then| then < self.deliveries);
        let (cause, is_own_failure) = match failure {
            Failure::Refused(_) if request.is_batch() => {
                self.split(&mut request, now);
                return self.retry_at(now, request);
            }
            Failure::Refused(reason) if self.is_at_fault(request.first()) => {
                self.refusals_in_a_row += usize::from(!request.first().is_resent);
                return self.dead_letter(request, &describe(&reason));
            }
            Failure::Refused(reason) => {
                let cause = reason.context(REFUSES_ALL);
                self.task.feed.health().fail(&cause);
                (cause, true)
            }
            Failure::Later { cause, pause } => {
                self.task.feed.health().fail(&cause);
                self.pause(pause.unwrap_or_default().min(LONGEST_PAUSE));
                (cause, pause.is_none() || others_succeed)
            }
            Failure::Down(cause) => {
                // Requests that fail together count as one failure of the connection.
                if self.connection.take().is_some() {
                    self.go_down(&cause);
                }
                (cause, others_succeed)
            }
        };

        let reason = describe(&cause);
        self.task.feed.health().note_stuck(request.first(), &reason);
        let has_failed_before = request.failed_after.replace(self.deliveries).is_some();
        if has_failed_before {
            self.retries.slow_down(now);
        }
        if is_own_failure && !request.is_batch() {
            request.attempts += 1;
            if self.task.max_attempts.is_some_and(|most| request.attempts >= most) {
                let attempts = plural(request.attempts, "attempt");
                return self.dead_letter(request, &format!("gave up after {attempts}: {reason}"));
            }
        } else if is_own_failure && has_failed_before {
            self.split(&mut request, now);
        }
        // A batch may hold every device, and a sink that is down should not read its whole backlog.
        if is_own_failure || !request.is_batch() {
            self.in_flight.park(&request);
        }
        let wait = if is_own_failure { request.backoff.fail() } else { Duration::ZERO };
        self.retry_at(now + wait, request);
    }

    /// Whether the driver assumes that the event caused a refusal, and not the sink.
    fn is_at_fault(&self, event: &Outgoing) -> bool {
        self.refusals_in_a_row < REFUSALS_IN_A_ROW
            || event.offset < self.newest_delivered
            || event.is_resent
    }

    /// Keeps the first half of the events in `request`. The other half is due at once.
    fn split(&mut self, request: &mut Request, now: Instant) {
        if let Some(second) = self.in_flight.split(request) {
            self.retries.add(now, second);
        }
    }

    /// Queues the request, unless the operator has skipped its first event.
    fn retry_at(&mut self, due: Instant, mut request: Request) {
        let offset = request.first().offset;
        let skipped = self.task.feed.health().stuck.skipped(offset).map(str::to_owned);
        let Some(reason) = skipped else { return self.retries.add(due, request) };
        while request.is_batch() {
            self.split(&mut request, due);
        }
        self.dead_letter(request, &format!("skipped by the operator: {reason}"));
    }

    fn settle(&mut self, request: Request) {
        self.task.feed.assert_not_passed(request.events());
        if request.failed_after.is_some() {
            self.task.feed.health().stuck.remove(request.first().offset);
        }
        self.in_flight.end(request);
    }

    fn dead_letter(&mut self, request: Request, reason: &str) {
        if request.failed_after.is_some() {
            self.task.feed.health().note_given_up(request.first());
        }
        let draft = dead_letter::draft(&self.task.feed, request.first(), reason);
        let events = self.task.events.clone();
        self.jobs.spawn(async move {
            JobResult::DeadLettered(
                dead_letter::commit(&events, vec![draft]).await.map(|()| request),
            )
        });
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
