//! The rules for messages that go by e-mail.
//!
//! A mail server cannot answer for the gateway, so a message that it has accepted stays `pending`
//! until the gateway's notice comes. The mail server's answer, the notice and the session that
//! proves delivery travel separately. They may come in any order, and more than once.

use burstline_core::event::Id;
use burstline_core::time::Time;
use burstline_directip::{MAX_MT_QUEUE, SessionStatus};

use super::message::State;
use super::queue::Queue;
use crate::config::Mt;
use crate::formats::email::Disposition;
use crate::storage::event_log::SessionSummary;

/// How a mail server answered a message.
#[derive(Clone, Debug)]
pub enum Handover {
    Taken,
    Refused {
        why: String,
        is_temporary: bool,
    },
    /// No answer came. The text says what happened instead.
    Unknown(String),
}

impl Queue {
    /// Closes the open attempt of the message at `index`.
    pub(super) fn handed_over(&mut self, index: usize, handover: Handover, now: Time) {
        let message = self.held[index].edit();
        if let Some(attempt) = message.attempts.last_mut() {
            attempt.outcome = Some(match &handover {
                Handover::Taken => "the mail server took it".to_owned(),
                Handover::Refused { why, .. } | Handover::Unknown(why) => why.clone(),
            });
        }
        match handover {
            _ if !message.lacks_notice() => {}
            Handover::Taken => {
                message.enter(State::Pending, None, now);
                self.failures = 0;
            }
            Handover::Refused { why, is_temporary } => {
                self.not_accepted(index, "mail_refused", why, is_temporary, now);
            }
            Handover::Unknown(why) => self.unconfirmed(index, &why, now),
        }
    }

    /// Applies a notice from the gateway. Only the first notice about a message counts.
    pub fn notice(&mut self, id: Id, disposition: Disposition, now: Time) {
        let mut open = self.held.iter_mut().filter(|held| held.message.lacks_notice());
        let Some(held) = open.find(|held| held.message.id == id) else { return };
        let fetched = std::mem::take(&mut held.edit().fetched_meanwhile);
        match disposition {
            Disposition::Queued { mtmsn, position } => {
                let message = held.edit();
                (message.mtmsn, message.queue_position) = (Some(mtmsn), position);
                let state = if fetched.contains(&mtmsn) { State::Delivered } else { State::Queued };
                message.enter(state, None, now);
            }
            // The gateway may still have queued another copy.
            Disposition::Refused { .. } if held.message.possible_duplicate => {
                held.edit().fetched_meanwhile = fetched;
            }
            Disposition::Refused { reason } => {
                let why = format!("the gateway did not queue it: {reason}");
                held.enter(State::Failed, "gateway_refused", why, now);
            }
        }
    }

    /// Notes a session whose MTMSN matches none of the messages. Messages that do not know their
    /// own MTMSN yet remember the session's. A session without an MTMSN may have fetched any of
    /// them.
    pub(super) fn note_fetch(&mut self, session: SessionSummary, config: &Mt) {
        let status = SessionStatus::from(session.status);
        let is_fetch = [SessionStatus::COMPLETED, SessionStatus::POOR_LOCATION].contains(&status);
        let sent_by = Some(session.time + config.clock_skew);
        for held in self.held.iter_mut().filter(|held| is_fetch && held.message.sent_at <= sent_by)
        {
            let message = &held.message;
            if session.mtmsn == 0 {
                if !message.maybe_fetched && (message.lacks_notice() || message.awaits_proof()) {
                    held.edit().maybe_fetched = true;
                }
            } else if message.lacks_notice() && message.fetched_meanwhile.len() < MAX_MT_QUEUE {
                held.edit().fetched_meanwhile.push(session.mtmsn);
            }
        }
    }

    /// Makes a message `unconfirmed` if its notice is overdue. A notice that comes later still
    /// counts.
    pub(super) fn give_up_on_notices(&mut self, config: &Mt, now: Time) {
        for held in &mut self.held {
            if held.message.notice_due(config).is_some_and(|due| due <= now) {
                let why = "the mail server took it, and no notice from the gateway has been read";
                held.enter(State::Unconfirmed, "no_notice", why, now);
            }
        }
    }
}
