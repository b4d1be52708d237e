//! MO messages on their way to the server: first in, first out, one attempt at a time.
//!
//! The message of an open attempt is out of the queue, so nothing can drop it while the server may
//! be taking it. If the attempt fails it goes back to the front, and the limits apply to it again.

use std::collections::VecDeque;
use std::time::Duration;

use burstline_directip::{Imei, MoConfirmation};

use super::{GatewayConfig, Retries};
use crate::fleet::Session;
use crate::gateway::{EventKind, Events, MoLoss, Time};

const BACKOFF_PAUSES: [u64; 9] = [1, 5, 10, 20, 30, 60, 120, 240, 360];
const CYCLE_TIMEOUTS: [u64; 3] = [5, 15, 45];

/// One connection to make to the server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attempt {
    /// What to write.
    pub frame: Vec<u8>,
    /// Whether to read a confirmation. If not, close as soon as the frame is written.
    pub confirm: bool,
    /// The limit for connecting, if the retry schedule sets one.
    pub connect_timeout: Option<Duration>,
}

/// Why an attempt did not deliver its message.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("{0}")]
    Connection(String),
    #[error("the server confirmed failure")]
    Refused,
    #[error("the reply is no confirmation ({0})")]
    Invalid(burstline_directip::Error),
}

#[derive(Clone, Debug)]
struct Waiting {
    imei: Imei,
    momsn: u16,
    frame: Vec<u8>,
    confirm: bool,
    expires: Time,
}

#[derive(Clone, Debug)]
pub(super) struct MoQueue {
    retries: Retries,
    capacity: usize,
    lifetime: Duration,
    waiting: VecDeque<Waiting>,
    /// The message of the open attempt, and when that began.
    open: Option<(Waiting, Time)>,
    /// Failed attempts in a row. They count against the server, not against a message.
    failures: usize,
    not_before: Time,
}

impl MoQueue {
    pub(super) fn new(config: &GatewayConfig) -> Self {
        let usual_capacity = match config.retries {
            Retries::Backoff => 10_000,
            Retries::Cycle => 1_000,
        };
        Self {
            retries: config.retries,
            capacity: config.mo_capacity.unwrap_or(usual_capacity),
            lifetime: config.mo_lifetime,
            waiting: VecDeque::new(),
            open: None,
            failures: 0,
            not_before: Time::default(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.waiting.len() + usize::from(self.open.is_some())
    }

    pub(super) fn push(
        &mut self,
        now: Time,
        session: &Session,
        confirm: bool,
        events: &mut Events,
    ) {
        self.waiting.push_back(Waiting {
            imei: session.header.imei,
            momsn: session.header.momsn,
            frame: session.frame(),
            confirm,
            expires: now + self.lifetime,
        });
        self.trim(now, events);
    }

    /// Drops what has expired, then the oldest of what does not fit.
    pub(super) fn trim(&mut self, now: Time, events: &mut Events) {
        while let Some(&Waiting { imei, momsn, expires, .. }) = self.waiting.front() {
            let reason = if expires <= now {
                MoLoss::Expired
            } else if self.waiting.len() > self.capacity {
                MoLoss::Overflow
            } else {
                break;
            };
            self.waiting.pop_front();
            events.record(now, imei, EventKind::MoDropped { momsn, reason });
        }
        if self.len() == 0 {
            self.forget_failures();
        }
    }

    pub(super) fn forget_failures(&mut self) {
        self.failures = 0;
        self.not_before = Time::default();
    }

    pub(super) fn next_expiry(&self) -> Option<Time> {
        self.waiting.front().map(|message| message.expires)
    }

    pub(super) fn next_attempt(&self) -> Option<Time> {
        (self.open.is_none() && !self.waiting.is_empty()).then_some(self.not_before)
    }

    pub(super) fn begin(&mut self, now: Time) -> Option<Attempt> {
        self.next_attempt().filter(|due| *due <= now)?;
        let message = self.waiting.pop_front()?;
        let attempt = Attempt {
            frame: message.frame.clone(),
            confirm: message.confirm,
            connect_timeout: (self.retries == Retries::Cycle).then(|| self.interval()),
        };
        self.open = Some((message, now));
        Some(attempt)
    }

    pub(super) fn finish(&mut self, now: Time, reply: Result<&[u8], String>, events: &mut Events) {
        let Some((message, began)) = self.open.take() else { return };
        let Waiting { imei, momsn, confirm, .. } = message;
        let Err(failure) = judge(reply, confirm) else {
            self.forget_failures();
            return events.record(now, imei, EventKind::MoDelivered { momsn });
        };
        let retry_at = match self.retries {
            Retries::Backoff => now + self.interval(),
            // An attempt that fails early still lasts its time, or a closed port would be hammered.
            Retries::Cycle => now.max(began + self.interval()),
        };
        self.not_before = retry_at;
        self.failures += 1;
        self.waiting.push_front(message);
        events.record(
            now,
            imei,
            EventKind::MoFailed { momsn, cause: failure.to_string(), retry_at },
        );
        self.trim(now, events);
    }

    /// The schedule's entry for the current attempt.
    fn interval(&self) -> Duration {
        Duration::from_secs(match self.retries {
            Retries::Backoff => BACKOFF_PAUSES[self.failures.min(BACKOFF_PAUSES.len() - 1)],
            Retries::Cycle => CYCLE_TIMEOUTS[self.failures % CYCLE_TIMEOUTS.len()],
        })
    }
}

fn judge(reply: Result<&[u8], String>, confirm: bool) -> Result<(), Failure> {
    let reply = reply.map_err(Failure::Connection)?;
    if !confirm {
        return Ok(());
    }
    match MoConfirmation::parse(reply).map_err(Failure::Invalid)? {
        MoConfirmation::Success => Ok(()),
        MoConfirmation::Failure => Err(Failure::Refused),
    }
}
