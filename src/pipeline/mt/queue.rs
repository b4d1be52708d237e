//! One device's messages: which is sent next, and what a session proves. `attempt`, `mailed` and
//! `lifetime` have the other rules about their states, and `docs/sending.md` has the diagram.
//!
//! The queue holds a message for as long as its state can still change. It infers what the
//! gateway's queue holds, and a session that proves a delivery overrules any inference.

use burstline_core::event::{Id, Problem};
use burstline_core::time::Time;
use burstline_directip::SessionStatus;

use super::message::{Message, State};
use crate::config::Mt;
use crate::storage::event_log::SessionSummary;

/// A message in a queue, and whether it differs from what the event log has.
pub struct QueueEntry {
    pub message: Message,
    pub idempotency: Option<(Id, Id)>,
    pub changed: bool,
    /// Its state, and whether it was too large, in its latest event.
    pub announced: Option<(State, bool)>,
    /// Its state can no longer change, so the queue drops it.
    pub released: bool,
}

impl QueueEntry {
    pub fn new(message: Message, idempotency: Option<(Id, Id)>) -> Self {
        Self { message, idempotency, changed: true, announced: None, released: false }
    }

    pub fn edit(&mut self) -> &mut Message {
        self.changed = true;
        &mut self.message
    }

    pub fn enter(&mut self, state: State, code: &'static str, why: impl ToString, now: Time) {
        self.edit().enter(state, Some(Problem::new(code, why)), now);
    }
}

/// The messages of one device, and its backoff.
#[derive(Default)]
pub struct Queue {
    /// The messages, oldest first.
    pub held: Vec<QueueEntry>,
    /// No attempt starts before this.
    pub retry_at: Time,
    pub failures: u32,
}

impl Queue {
    pub fn messages(&self) -> impl Iterator<Item = &Message> {
        self.held.iter().map(|held| &held.message)
    }

    pub fn add(&mut self, held: QueueEntry) {
        // A flush or a priority message can get past a full queue at the gateway.
        if held.message.is_waiting() && (held.message.flush || held.message.priority.is_some()) {
            self.retry_at = Time::default();
        }
        self.held.push(held);
    }

    /// Cancels a message, unless the gateway may have it.
    pub fn cancel(&mut self, id: Id, now: Time) -> Option<Message> {
        let held = self.held.iter_mut().find(|held| held.message.id == id)?;
        let may = held.message.is_unsent() && !held.message.is_in_flight();
        may.then(|| {
            held.edit().enter(State::Cancelled, None, now);
            held.message.clone()
        })
    }

    /// Returns the index of the message to send next. A flush is never overtaken, because it would
    /// delete the message that overtook it.
    pub fn next(&self, now: Time) -> Option<usize> {
        if now < self.retry_at || self.messages().any(Message::is_in_flight) {
            return None;
        }
        let waiting = self.messages().enumerate().filter(|(_, message)| message.is_waiting());
        waiting
            .min_by_key(|(_, message)| (!message.flush, message.priority.unwrap_or(u8::MAX)))
            .map(|(index, _)| index)
    }

    /// Applies a live session. Returns whether its MTMSN matched one of the messages.
    pub fn session(&mut self, session: SessionSummary, config: &Mt, now: Time) -> bool {
        let named = self.messages().position(|message| {
            message.awaits_proof()
                && message.mtmsn == Some(session.mtmsn)
                && message.sent_at <= Some(session.time + config.clock_skew)
        });
        if named.is_none() {
            self.note_fetch(session, config);
        }
        match SessionStatus::from(session.status) {
            SessionStatus::COMPLETED | SessionStatus::POOR_LOCATION => {
                if let Some(index) = named {
                    self.held[index].edit().enter(State::Delivered, None, now);
                    if self.held[index].message.flush {
                        self.flushed_by(index, now);
                    }
                    // That made room at the gateway.
                    self.retry_at = Time::default();
                }
            }
            SessionStatus::MT_TOO_LARGE => {
                let queued = self
                    .messages()
                    .enumerate()
                    .filter(|(_, message)| message.state == State::Queued);
                let first = queued.min_by_key(|(_, message)| message.rank());
                let first =
                    first.filter(|(_, message)| session.mtmsn == 0 || message.mtmsn.is_none());
                if let Some(index) = named
                    .or(first.map(|(index, _)| index))
                    .filter(|index| !self.held[*index].message.too_large)
                {
                    let message = self.held[index].edit();
                    message.too_large = true;
                    let why = "the device cannot take this message, and it blocks those behind it; send a flush";
                    message.warnings.push(Problem::new("too_large", why));
                }
            }
            _ => {}
        }
        named.is_some()
    }
}
