//! The rules for one attempt at the gateway: how it opens, and how each answer changes the queue.

use std::time::Duration;

use burstline_core::time::Time;
use burstline_directip::{MAX_MT_QUEUE, MtConfirmation, MtStatus};

use super::mailed::Handover;
use super::message::{Message, State};
use super::queue::{Queue, QueueEntry};
use crate::catalog::Transport;

const FIRST_RETRY: Duration = Duration::from_secs(1);
pub const LONGEST_RETRY: Duration = Duration::from_secs(300);

/// The result of an attempt whose bytes may have been sent.
#[derive(Clone, Debug)]
pub enum Answer {
    Confirmed(MtConfirmation),
    /// No valid confirmation came. The text says what happened instead.
    Unconfirmed(String),
    Mailed(Handover),
}

/// The wait before the next attempt, after this many failures.
pub fn backoff(failures: u32, longest: Duration) -> Duration {
    FIRST_RETRY.saturating_mul(2_u32.saturating_pow(failures)).min(longest)
}

impl Queue {
    /// Opens an attempt for the message at `index`. `counter` is the last MTMSN that was assigned.
    pub fn begin(&mut self, index: usize, counter: &mut u16, now: Time) -> &Message {
        debug_assert!(
            !self.messages().any(Message::is_in_flight),
            "a device may have only one attempt in flight"
        );
        if self.held[index].message.assign_mtmsn && self.held[index].message.mtmsn.is_none() {
            *counter = counter.wrapping_add(1);
            while *counter == 0 || self.messages().any(|message| message.mtmsn == Some(*counter)) {
                *counter = counter.wrapping_add(1);
            }
            self.held[index].message.mtmsn = Some(*counter);
        }
        let message = self.held[index].edit();
        message.add_attempt(None, now);
        message.possible_duplicate |= message.sent_at.is_some();
        message.sent_at.get_or_insert(now);
        message
    }

    /// Records a failed attempt in which no byte was sent, on the message at `index`.
    pub fn note_failed_connection(&mut self, index: usize, why: String, now: Time) {
        self.held[index].edit().add_attempt(Some(why), now);
    }

    /// Closes the open attempt, if there is one, and returns its message.
    pub fn finish(&mut self, answer: Answer, now: Time) -> Option<&Message> {
        let index = self.messages().position(Message::is_in_flight)?;
        self.apply_answer(index, answer, now);
        let message = &self.held[index].message;
        assert!(!message.is_in_flight(), "an answer must close the attempt");
        Some(message)
    }

    fn apply_answer(&mut self, index: usize, answer: Answer, now: Time) {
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
            // For a refused source address, the reply has no IMEI or message id.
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
        // The session that proves its delivery may have come before the confirmation.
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
                // If no session can prove its delivery, the device may also have fetched it.
                let state =
                    if held.message.is_traceable() { State::Flushed } else { State::Unconfirmed };
                held.enter(
                    state,
                    "bumped",
                    "a priority message took its place, if the queue was still full",
                    now,
                );
            }
        }
    }

    /// Applies the flush of the message at `index`, which is known to have reached the gateway.
    pub(super) fn flushed_by(&mut self, index: usize, now: Time) {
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
        let is_temporary =
            [MtStatus::QUEUE_FULL, MtStatus::RESOURCES_UNAVAILABLE].contains(&status);
        let mut why = format!("the gateway answered {}: {status}", i16::from(status));
        if status == MtStatus::SOURCE_REJECTED {
            why += "; have this server's public source address registered with the gateway";
        }
        self.not_accepted(index, "gateway_refused", why, is_temporary, now);
    }

    /// Handles an attempt that is known to have left nothing at the gateway.
    pub fn not_accepted(
        &mut self,
        index: usize,
        code: &'static str,
        why: String,
        is_temporary: bool,
        now: Time,
    ) {
        let held = &mut self.held[index];
        match held.message.state {
            State::Delivered => {}
            State::Pending => {
                held.message.sent_at = None;
                held.enter(
                    if is_temporary { State::Pending } else { State::Failed },
                    code,
                    why,
                    now,
                );
            }
            // The gateway may still have a copy from an earlier attempt.
            _ => {
                held.enter(State::Unconfirmed, code, why, now);
                held.message.retrying = is_temporary;
            }
        }
        if is_temporary {
            self.delay_next_attempt(now);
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
            self.delay_next_attempt(now);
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

    fn others_at_gateway(
        &mut self,
        index: usize,
        states: &[State],
    ) -> impl Iterator<Item = &mut QueueEntry> {
        let chosen = move |other: usize, message: &Message| {
            other != index && states.contains(&message.state) && !message.payload.is_empty()
        };
        self.held
            .iter_mut()
            .enumerate()
            .filter(move |(other, held)| chosen(*other, &held.message))
            .map(|(_, held)| held)
    }

    fn delay_next_attempt(&mut self, now: Time) {
        self.retry_at = now + backoff(self.failures, LONGEST_RETRY);
        self.failures += 1;
    }
}
