//! The requests that wait for a retry, and when each is due. It uses no I/O and no clock.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use burstline_log::Offset;

use super::in_flight::Request;

/// With this much waiting, the sink starts no new request.
const FULL_REQUESTS: usize = 10_000;
const FULL_BYTES: usize = 32 << 20;

/// Each retry that fails delays the next by this much, so that a receiver that fails for every
/// device is not flooded. Retries that succeed cause no delay.
const SPACING: Duration = Duration::from_millis(10);

/// One sink's queue of retries, in the order in which they are due.
#[derive(Default)]
pub struct Retries {
    waiting: BTreeMap<(Instant, Offset), Request>,
    bytes: usize,
    not_before: Option<Instant>,
}

impl Retries {
    pub fn add(&mut self, due: Instant, request: Request) {
        self.bytes += request.bytes();
        self.waiting.insert((due, request.first().offset), request);
    }

    pub fn is_full(&self) -> bool {
        self.waiting.len() >= FULL_REQUESTS || self.bytes >= FULL_BYTES
    }

    /// Notes that a retry has failed.
    pub fn slow_down(&mut self, now: Instant) {
        self.not_before = Some(self.not_before.map_or(now, |time| time.max(now)) + SPACING);
    }

    pub fn next_due(&self) -> Option<Instant> {
        let ((due, _), _) = self.waiting.first_key_value()?;
        Some(*due).max(self.not_before)
    }

    pub fn take_due(&mut self, now: Instant) -> Option<Request> {
        self.next_due().filter(|due| *due <= now)?;
        let (_, request) = self.waiting.pop_first()?;
        self.bytes -= request.bytes();
        Some(request)
    }

    /// Takes the chosen requests, whether they are due or not.
    pub fn take_if(&mut self, mut chosen: impl FnMut(&Request) -> bool) -> Vec<Request> {
        let taken = self.waiting.extract_if(.., |_, request| chosen(request));
        taken.map(|(_, request)| request).inspect(|request| self.bytes -= request.bytes()).collect()
    }
}
