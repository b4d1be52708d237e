//! One device's messages, and every rule about their states. `docs/sending.md` has the diagram.
//!
//! The queue holds a message for as long as anything can still happen to it. It mirrors the
//! gateway's queue by inference, and a session that proves a delivery overrules any inference.

use std::time::Duration;

use burstline_directip::{MAX_MT_QUEUE, MtConfirmation, MtStatus, SessionStatus};

use super::mailed::Handover;
use super::message::{Message, State};
use crate::config::{Mt, Transport};
use crate::event::{Id, Problem};
use crate::event_log::Contact;
use crate::time::Time;

/// Past the gateway's lifetime: a day for its sweep, and one for the session to reach us.
const PROOF_MARGIN: Duration = Duration::from_secs(2 * 86_400);

/// Of messages kept only in case their proof comes late, and again of queued ones.
const MAX_AWAITING_PROOF: usize = 4 * MAX_MT_QUEUE;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(300);

/// How an attempt ended whose bytes may have left.
#[derive(Clone, Debug)]
pub enum Answer {
    Confirmed(MtConfirmation),
    /// With what happened instead.
    Unconfirmed(String),
    Mailed(Handover),
}

/// A message, and whether it differs from what the event log has.
pub struct Held {
    pub message: Message,
    pub idempotency: Option<(Id, Id)>,
    pub changed: bool,
    /// Its state, and whether it was too large, in its latest event.
    pub announced: Option<(State, bool)>,
    /// Nothing more can happen to it.
    pub released: bool,
}

impl Held {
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

/// The wait after `failures` earlier ones.
pub fn back_off(failures: u32, longest: Duration) -> Duration {
    FIRST_RETRY.saturating_mul(2_u32.saturating_pow(failures)).min(longest)
}

#[derive(Default)]
pub struct Queue {
    /// Oldest first.
    pub held: Vec<Held>,
    /// No attempt starts before this.
    retry_at: Time,
    pub failures: u32,
}

impl Queue {
    pub fn messages(&self) -> impl Iterator<Item = &Message> {
        self.held.iter().map(|held| &held.message)
    }

    pub fn add(&mut self, held: Held) {
        // These two can get past a full queue at the gateway.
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

    /// The message whose turn it is. A flush is never overtaken, or it would delete what overtook it.
    pub fn next(&self, now: Time) -> Option<usize> {
        if now < self.retry_at || self.messages().any(Message::is_in_flight) {
            return None;
        }
        let waiting = self.messages().enumerate().filter(|(_, message)| message.is_waiting());
        waiting
            .min_by_key(|(_, message)| (!message.flush, message.priority.unwrap_or(u8::MAX)))
            .map(|(index, _)| index)
    }

    /// Opens an attempt for the message at `index`. `counter` is the last MTMSN given out.
    pub fn begin(&mut self, index: usize, counter: &mut u16, now: Time) -> &Message {
        if self.held[index].message.assign_mtmsn && self.held[index].message.mtmsn.is_none() {
            *counter = counter.wrapping_add(1);
            while *counter == 0 || self.messages().any(|message| message.mtmsn == Some(*counter)) {
                *counter = counter.wrapping_add(1);
            }
            self.held[index].message.mtmsn = Some(*counter);
        }
        let message = self.held[index].edit();
        message.possible_duplicate |= message.sent_at.is_some();
        message.sent_at.get_or_insert(now);
        message.add_attempt(None, now);
        message
    }

    /// Notes on the message at `index` an attempt in which no byte left.
    pub fn miss(&mut self, index: usize, why: String, now: Time) {
        self.held[index].edit().add_attempt(Some(why), now);
    }

    /// Closes the open attempt.
    pub fn finish(&mut self, answer: Answer, now: Time) {
        let Some(index) = self.messages().position(Message::is_in_flight) else { return };
        let wire = self.held[index].message.to_wire();
        let outcome = match answer {
            Answer::Mailed(handover) => return self.handed_over(index, handover, now),
            Answer::Unconfirmed(why) if self.held[index].message.transport == Transport::Email => {
                return self.handed_over(index, Handover::Unknown(why), now);
            }
            Answer::Confirmed(reply)
                if reply.client_message_id == wire.client_message_id && reply.imei == wire.imei =>
            {
                Ok(reply)
            }
            // The gateway refuses an address without reading what it sent.
            Answer::Confirmed(reply)
                if reply.status == MtStatus::SOURCE_REJECTED && reply.imei.to_imei().is_none() =>
            {
                Ok(reply)
            }
            Answer::Confirmed(reply) => Err(format!(
                "the confirmation is for message {} of {}",
                reply.client_message_id, reply.imei
            )),
            Answer::Unconfirmed(why) => Err(why),
        };
        if let Some(attempt) = self.held[index].edit().attempts.last_mut() {
            attempt.status = outcome.as_ref().ok().map(|reply| reply.status.into());
            attempt.outcome =
                Some(outcome.as_ref().map_or_else(Clone::clone, |reply| reply.status.to_string()));
        }
        match outcome {
            Ok(reply) if reply.status.is_success() => self.accepted(index, reply, now),
            Ok(reply) => self.refused(index, reply.status, now),
            Err(why) => self.unconfirmed(index, &why, now),
        }
    }

    fn accepted(&mut self, index: usize, reply: MtConfirmation, now: Time) {
        self.failures = 0;
        let message = self.held[index].edit();
        (message.queue_position, message.auto_id) =
            (reply.status.queue_position(), Some(reply.auto_id));
        let (flush, has_priority) = (message.flush, message.priority.is_some());
        // Its proof may have beaten the confirmation.
        if message.state != State::Delivered {
            message.enter(
                if message.payload.is_empty() { State::Done } else { State::Queued },
                None,
                now,
            );
        }
        if flush {
            self.flushed_by(index, now);
        } else if has_priority
            && self.others_at_gateway(index, &[State::Queued]).count() >= MAX_MT_QUEUE
        {
            let victim = self
                .others_at_gateway(index, &[State::Queued])
                .min_by_key(|held| u8::MAX - held.message.rank());
            if let Some(held) = victim {
                // Without an MTMSN it may as well have been delivered.
                let state =
                    if held.message.mtmsn.is_some() { State::Flushed } else { State::Unconfirmed };
                held.enter(
                    state,
                    "bumped",
                    "a priority message took its place, if the queue was still full",
                    now,
                );
            }
        }
    }

    /// The message at `index` is known to have reached the gateway, and so to have flushed.
    fn flushed_by(&mut self, index: usize, now: Time) {
        let earlier = self.held[..index].iter_mut().filter(|held| !held.message.payload.is_empty());
        for held in
            earlier.filter(|held| [State::Queued, State::Unconfirmed].contains(&held.message.state))
        {
            held.enter(
                State::Flushed,
                "flushed",
                "a later message flushed the device's queue",
                now,
            );
        }
    }

    fn refused(&mut self, index: usize, status: MtStatus, now: Time) {
        let is_passing = [MtStatus::QUEUE_FULL, MtStatus::RESOURCES_UNAVAILABLE].contains(&status);
        let mut why = format!("the gateway answered {}: {status}", i16::from(status));
        if status == MtStatus::SOURCE_REJECTED {
            why += "; have this server's public source address registered with the gateway";
        }
        self.turned_down(index, "gateway_refused", why, is_passing, now);
    }

    /// This attempt is known to have left nothing at the gateway.
    pub fn turned_down(
        &mut self,
        index: usize,
        code: &'static str,
        why: String,
        is_passing: bool,
        now: Time,
    ) {
        let held = &mut self.held[index];
        match held.message.state {
            State::Delivered => {}
            State::Pending => {
                held.message.sent_at = None;
                held.enter(if is_passing { State::Pending } else { State::Failed }, code, why, now);
            }
            // An earlier copy may be there all the same.
            _ => {
                held.enter(State::Unconfirmed, code, why, now);
                held.message.retrying = is_passing;
            }
        }
        if is_passing {
            self.rest(now);
        }
    }

    pub fn unconfirmed(&mut self, index: usize, why: &str, now: Time) {
        let held = &mut self.held[index];
        if held.message.state == State::Delivered {
            return;
        }
        held.enter(
            State::Unconfirmed,
            "no_confirmation",
            format!("{why}; the gateway may or may not have the message"),
            now,
        );
        held.message.retrying = !held.message.at_most_once;
        if held.message.retrying {
            self.rest(now);
        }
        if self.held[index].message.flush {
            for held in self.others_at_gateway(index, &[State::Queued]) {
                held.enter(
                    State::Unconfirmed,
                    "maybe_flushed",
                    "a later flush got no confirmation",
                    now,
                );
            }
        }
    }

    /// Takes in a live session. Says whether it named an MTMSN of ours.
    pub fn contact(&mut self, contact: Contact, config: &Mt, now: Time) -> bool {
        let named = self.messages().position(|message| {
            message.awaits_proof()
                && message.mtmsn == Some(contact.mtmsn)
                && message.sent_at <= Some(contact.time + config.clock_skew)
        });
        if named.is_none() {
            self.note_fetch(contact, config);
        }
        match SessionStatus::from(contact.status) {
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
                    first.filter(|(_, message)| contact.mtmsn == 0 || message.mtmsn.is_none());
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

    /// Applies all that follows from the time and from who owns the device now.
    pub fn settle(&mut self, owner: Option<&str>, config: &Mt, now: Time) {
        let is_open_flush = |held: &Held| {
            held.message.flush && held.message.is_waiting() && now < held.message.expires_at
        };
        let last_flush = self.held.iter().rposition(is_open_flush).unwrap_or(0);
        for (index, held) in
            self.held.iter_mut().enumerate().filter(|(_, held)| held.message.is_waiting())
        {
            let (state, code, why) = if held.message.customer.as_deref() != owner {
                (State::Cancelled, "owner_changed", "the device belongs to another customer now")
            } else if held.message.expires_at <= now {
                (
                    State::Expired,
                    "expired",
                    "the gateway had not taken it when `expires_in` ran out",
                )
            } else if index < last_flush {
                (State::Flushed, "flushed", "a later message flushed it before it was sent")
            } else {
                continue;
            };
            if held.message.retrying {
                held.edit().retrying = false;
            } else {
                held.enter(state, code, why, now);
            }
        }
        self.give_up_on_notices(config, now);
        self.sweep(config, now);

        let mut room = MAX_AWAITING_PROOF;
        for held in self.held.iter_mut().rev().filter(|held| !is_open(&held.message)) {
            let waits = room > 0
                && proof_deadline(&held.message, config).is_some_and(|deadline| now < deadline);
            room -= usize::from(waits);
            held.released = !waits;
            held.changed |= !waits;
        }
    }

    /// When [`Queue::settle`] or [`Queue::next`] may next have something new.
    pub fn due(&self, config: &Mt, now: Time) -> Option<Time> {
        let times = self.messages().filter_map(|message| match message.state {
            _ if message.is_in_flight() => None,
            _ if message.is_waiting() && now < self.retry_at => {
                Some(message.expires_at.min(self.retry_at))
            }
            _ if message.is_waiting() => Some(message.expires_at),
            State::Pending => message.notice_due(config),
            State::Queued => Some(swept_by(message, config)),
            _ => proof_deadline(message, config),
        });
        times.min()
    }

    /// The gateway deletes a device's whole queue at its first sweep after one message is too old.
    fn sweep(&mut self, config: &Mt, now: Time) {
        // Without an MTMSN an old message may have been delivered long ago, and proves nothing.
        let stuck = self.messages().filter(|message| {
            message.state == State::Queued
                && message.mtmsn.is_some()
                && swept_by(message, config) <= now
        });
        let earliest_sweep = stuck.map(|message| message.since() + config.gateway_lifetime).max();
        let queued = self.held.iter_mut().rev().filter(|held| held.message.state == State::Queued);
        for (newer, held) in queued.enumerate() {
            if held.message.mtmsn.is_some() && Some(held.message.since()) < earliest_sweep {
                held.enter(
                    State::Expired,
                    "swept",
                    "the device did not fetch its queue before the gateway deleted it",
                    now,
                );
            } else if earliest_sweep.is_some()
                || swept_by(&held.message, config) <= now
                || newer >= MAX_AWAITING_PROOF
            {
                held.enter(
                    State::Unconfirmed,
                    "no_proof",
                    "the gateway may no longer hold it, and no session has proved its delivery",
                    now,
                );
            }
        }
    }

    fn others_at_gateway(
        &mut self,
        index: usize,
        states: &[State],
    ) -> impl Iterator<Item = &mut Held> {
        let chosen = move |other: usize, message: &Message| {
            other != index && states.contains(&message.state) && !message.payload.is_empty()
        };
        self.held
            .iter_mut()
            .enumerate()
            .filter(move |(other, held)| chosen(*other, &held.message))
            .map(|(_, held)| held)
    }

    fn rest(&mut self, now: Time) {
        self.retry_at = now + back_off(self.failures, LONGEST_RETRY);
        self.failures += 1;
    }
}

/// The gateway sweeps once a day, which is a fifth of its lifetime.
fn swept_by(message: &Message, config: &Mt) -> Time {
    message.since() + config.gateway_lifetime + config.gateway_lifetime / 5
}

fn is_open(message: &Message) -> bool {
    message.is_in_flight()
        || message.is_waiting()
        || [State::Pending, State::Queued].contains(&message.state)
}

fn proof_deadline(message: &Message, config: &Mt) -> Option<Time> {
    let last_attempt =
        message.attempts.last().filter(|_| message.awaits_proof() || message.lacks_notice())?;
    Some(last_attempt.time + config.gateway_lifetime + PROOF_MARGIN)
}
