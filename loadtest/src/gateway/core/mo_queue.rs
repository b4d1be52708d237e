//! The messages on one route out of the gateway: first in, first out, one attempt at a time.
//!
//! While an attempt is open, its message is out of the queue, so nothing can drop it while the
//! server may be storing it. If the attempt fails, the message returns to the front, and the limits
//! apply to it again.

use std::collections::VecDeque;
use std::time::Duration;

use burstline_directip::{Imei, MoConfirmation};

use super::{GatewayConfig, Retries};
use crate::gateway::{EventKind, Events, MailAddress, MoLoss, Route, Time};

const BACKOFF_PAUSES: [u64; 9] = [1, 5, 10, 20, 30, 60, 120, 240, 360];
const CYCLE_TIMEOUTS: [u64; 3] = [5, 15, 45];

/// One attempt to deliver a message, which the caller makes on its own connection.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attempt {
    /// The bytes to write: a frame, or on [`Route::Mail`] a mail.
    pub frame: Vec<u8>,
    /// Whether to read a confirmation. If not, close as soon as the frame is written.
    pub confirm: bool,
    /// The limit for connecting, if the retry schedule sets one.
    pub connect_timeout: Option<Duration>,
    /// The recipient, if the message is a mail.
    pub recipient: Option<MailAddress>,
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
    #[error("the mail server answered \"{}\"", .0.escape_ascii())]
    Deferred(Vec<u8>),
    #[error("the mail server refused it for good")]
    Bounced,
}

/// An outgoing message: an MO frame or a mail.
#[derive(Clone, Debug)]
pub(super) struct Outgoing {
    pub imei: Option<Imei>,
    /// The MOMSN of the session that the message reports. A disposition notice has none.
    pub momsn: Option<u16>,
    pub bytes: Vec<u8>,
    pub confirm: bool,
    pub recipient: Option<MailAddress>,
}

#[derive(Clone, Debug)]
struct Waiting {
    outgoing: Outgoing,
    expires: Time,
}

/// The retry schedule and the limits that apply to every route.
#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    retries: Retries,
    capacity: usize,
    lifetime: Duration,
}

impl Limits {
    pub(super) fn new(config: &GatewayConfig) -> Self {
        let usual_capacity = match config.retries {
            Retries::Backoff => 10_000,
            Retries::Cycle => 1_000,
        };
        let capacity = config.mo_capacity.unwrap_or(usual_capacity);
        Self { retries: config.retries, capacity, lifetime: config.mo_lifetime }
    }
}

#[derive(Clone, Debug)]
pub(super) struct MoQueue {
    route: Route,
    limits: Limits,
    waiting: VecDeque<Waiting>,
    /// The message of the open attempt, and when that began.
    open: Option<(Waiting, Time)>,
    /// The number of failed attempts in a row. It is counted for the route, not for each message.
    failures: usize,
    not_before: Time,
}

impl MoQueue {
    pub(super) fn new(route: Route, limits: Limits) -> Self {
        let (waiting, not_before) = Default::default();
        Self { route, limits, waiting, open: None, failures: 0, not_before }
    }

    pub(super) fn len(&self) -> usize {
        self.waiting.len() + usize::from(self.open.is_some())
    }

    pub(super) fn push(&mut self, now: Time, outgoing: Outgoing, events: &mut Events) {
        self.waiting.push_back(Waiting { outgoing, expires: now + self.limits.lifetime });
        self.trim(now, events);
    }

    /// Drops the expired messages, then the oldest ones until the queue is within its capacity.
    pub(super) fn trim(&mut self, now: Time, events: &mut Events) {
        while let Some(Waiting { outgoing, expires }) = self.waiting.front() {
            let reason = if *expires <= now {
                MoLoss::Expired
            } else if self.waiting.len() > self.limits.capacity {
                MoLoss::Overflow
            } else {
                break;
            };
            events.record_on(self.route, now, outgoing.imei, outgoing.dropped(reason));
            self.waiting.pop_front();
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
            frame: message.outgoing.bytes.clone(),
            confirm: message.outgoing.confirm,
            connect_timeout: (self.limits.retries == Retries::Cycle).then(|| self.interval()),
            recipient: message.outgoing.recipient.clone(),
        };
        self.open = Some((message, now));
        Some(attempt)
    }

    pub(super) fn finish(&mut self, now: Time, reply: Result<&[u8], String>, events: &mut Events) {
        let Some((message, began)) = self.open.take() else { return };
        let (outgoing, imei) = (&message.outgoing, message.outgoing.imei);
        let event = match outgoing.check_reply(reply) {
            Ok(()) => {
                self.forget_failures();
                outgoing.delivered()
            }
            // One bad address must not block all other mail for twelve hours.
            Err(Failure::Bounced) => {
                self.forget_failures();
                outgoing.dropped(MoLoss::Bounced)
            }
            Err(failure) => {
                self.not_before = match self.limits.retries {
                    Retries::Backoff => now + self.interval(),
                    // Wait out the attempt's time, or a closed port would be retried with no pause.
                    Retries::Cycle => now.max(began + self.interval()),
                };
                self.failures += 1;
                let event = outgoing.failed(failure.to_string(), self.not_before);
                self.waiting.push_front(message);
                event
            }
        };
        events.record_on(self.route, now, imei, event);
        self.trim(now, events);
    }

    /// The schedule's entry for the current attempt.
    fn interval(&self) -> Duration {
        Duration::from_secs(match self.limits.retries {
            Retries::Backoff => BACKOFF_PAUSES[self.failures.min(BACKOFF_PAUSES.len() - 1)],
            Retries::Cycle => CYCLE_TIMEOUTS[self.failures % CYCLE_TIMEOUTS.len()],
        })
    }
}

impl Outgoing {
    fn check_reply(&self, reply: Result<&[u8], String>) -> Result<(), Failure> {
        let reply = reply.map_err(Failure::Connection)?;
        if self.recipient.is_some() {
            return match reply {
                [] => Ok(()),
                [b'5', ..] => Err(Failure::Bounced),
                _ => Err(Failure::Deferred(reply.to_vec())),
            };
        }
        if !self.confirm {
            return Ok(());
        }
        match MoConfirmation::parse(reply).map_err(Failure::Invalid)? {
            MoConfirmation::Success => Ok(()),
            MoConfirmation::Failure => Err(Failure::Refused),
        }
    }

    fn delivered(&self) -> EventKind {
        self.momsn.map_or(EventKind::NoticeDelivered, |momsn| EventKind::MoDelivered { momsn })
    }

    fn failed(&self, cause: String, retry_at: Time) -> EventKind {
        match self.momsn {
            Some(momsn) => EventKind::MoFailed { momsn, cause, retry_at },
            None => EventKind::NoticeFailed { cause, retry_at },
        }
    }

    fn dropped(&self, reason: MoLoss) -> EventKind {
        match self.momsn {
            Some(momsn) => EventKind::MoDropped { momsn, reason },
            None => EventKind::NoticeDropped { reason },
        }
    }
}
