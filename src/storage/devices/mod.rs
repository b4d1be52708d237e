//! The summary of each device's sessions. This module has no I/O.
//!
//! A summary belongs to one customer. It is reset when the device has a session for another, so
//! that no customer sees another's history.

mod map;
mod sequence;

use std::sync::Arc;
use std::time::Duration;

use burstline_core::time::Time;
use burstline_directip::SessionStatus;
pub use map::{Area, Cell, Grid};
use sequence::Sequence;
use serde::{Deserialize, Serialize};

use crate::storage::event_log::{Fix, SessionSummary};

/// How long a plugin's fix takes priority over later gateway estimates.
const RECENT_FIX: Duration = Duration::from_secs(86_400);

/// The totals and the last position of one device. It is stored as `postcard` in the index and its
/// checkpoint, so a change needs a migration.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub customer: Option<Arc<str>>,
    pub first_seen: Time,
    pub last_seen: Time,
    pub last_momsn: Option<u16>,
    pub position: Option<Fix>,
    pub sessions: u32,
    /// The number of sessions that had a payload.
    pub messages: u32,
    pub bytes: u64,
    pub failed_sessions: u32,
    pub momsns: Sequence,
}

impl Summary {
    /// Adds a session to the summary, or starts a new summary with it.
    pub fn update(
        summary: &mut Option<Self>,
        customer: Option<Arc<str>>,
        session: &SessionSummary,
        received_at: Time,
        imported: bool,
    ) {
        // The device's first customer inherits the sessions that had no customer.
        summary.take_if(|summary| summary.customer.is_some() && summary.customer != customer);
        let summary = summary.get_or_insert(Self {
            customer: None,
            first_seen: received_at,
            last_seen: received_at,
            last_momsn: None,
            position: None,
            sessions: 0,
            messages: 0,
            bytes: 0,
            failed_sessions: 0,
            momsns: Sequence::default(),
        });
        let succeeded = SessionStatus::from(session.status).is_success();
        summary.customer = customer;
        summary.first_seen = summary.first_seen.min(received_at);
        summary.last_seen = summary.last_seen.max(received_at);
        summary.sessions = summary.sessions.saturating_add(1);
        summary.messages = summary.messages.saturating_add((session.bytes > 0).into());
        summary.bytes += u64::from(session.bytes);
        summary.failed_sessions = summary.failed_sessions.saturating_add((!succeeded).into());

        // Without this limit, one session dated in the future would make all others count as late.
        let time = session.time.min(received_at);
        if let Some(momsn) = session.momsn {
            let is_newest = if imported {
                if succeeded {
                    summary.momsns.add_imported(momsn, time);
                }
                received_at == summary.last_seen
            } else {
                summary.momsns.add(momsn, succeeded, time)
            };
            if is_newest {
                summary.last_momsn = Some(momsn);
            }
        }
        summary.locate(session.fix);
    }

    /// Applies a replay of one of `customer`'s messages. `claims` is true if the message had no
    /// customer before.
    pub fn revise(&mut self, customer: Arc<str>, claims: bool, fix: Option<Fix>) {
        if claims {
            self.customer.get_or_insert_with(|| customer.clone());
        }
        if self.customer == Some(customer) {
            self.locate(fix);
        }
    }

    /// Keeps the better of the two positions, whichever arrived first.
    fn locate(&mut self, fix: Option<Fix>) {
        let rank = |fix: Fix| if fix.cep_km.is_some() { fix.time } else { fix.time + RECENT_FIX };
        if fix.map(rank) >= self.position.map(rank) {
            self.position = fix;
        }
    }
}

#[cfg(test)]
mod tests {
    use burstline_core::event::Position;

    use super::*;

    const DAY: u32 = 86_400;

    fn fix(seconds: u32, cep_km: Option<u32>) -> Option<Fix> {
        let position = Position { latitude: 1.0, longitude: 2.0 };
        Some(Fix { position, time: Time::from_seconds(seconds), cep_km })
    }

    fn after(sessions: &[(Option<&str>, Option<Fix>)]) -> Summary {
        let mut summary = None;
        for (&(customer, fix), seconds) in sessions.iter().zip(1..) {
            let time = Time::from_seconds(seconds);
            let session = SessionSummary { status: 0, momsn: None, mtmsn: 0, time, bytes: 3, fix };
            Summary::update(&mut summary, customer.map(Arc::from), &session, time, false);
        }
        summary.unwrap()
    }

    #[test]
    fn a_new_customer_sees_nothing_of_the_old() {
        assert_eq!(after(&[(None, None), (Some("a"), None)]).sessions, 2);
        assert_eq!(
            after(&[(Some("a"), None), (None, None), (Some("b"), None)]).first_seen,
            Time::from_seconds(2)
        );
    }

    #[test]
    fn the_later_position_wins_but_no_estimate_over_a_recent_fix() {
        for (better, worse) in [
            (fix(9, None), fix(5, None)),
            (fix(9, Some(120)), fix(5, Some(2))),
            (fix(5, None), fix(DAY, Some(2))),
            (fix(DAY + 9, Some(120)), fix(5, None)),
            (fix(5, Some(120)), None),
        ] {
            assert_eq!(after(&[(None, better), (None, worse)]).position, better);
            assert_eq!(after(&[(None, worse), (None, better)]).position, better);
        }
    }

    #[test]
    fn a_replay_moves_the_device_for_its_own_customer_only() {
        for (customer, claims, moves) in [
            (Some("a"), false, true),
            (None, true, true),
            (None, false, false),
            (Some("b"), false, false),
            (Some("b"), true, false),
        ] {
            let mut summary = after(&[(customer, None)]);
            summary.revise("a".into(), claims, fix(1, None));
            let expected = if moves { (Some("a"), fix(1, None)) } else { (customer, None) };
            assert_eq!((summary.customer.as_deref(), summary.position), expected);
        }
    }

    #[test]
    fn a_late_session_leaves_the_last_momsn_and_a_reset_lowers_it() {
        let mut summary = None;
        for (momsn, seconds, last) in [(7, 10, 7), (9, 30, 9), (8, 20, 9), (5, 5, 9), (0, 40, 0)] {
            let (momsn, time) = (Some(momsn), Time::from_seconds(seconds));
            let session = SessionSummary { status: 0, momsn, mtmsn: 0, time, bytes: 3, fix: None };
            Summary::update(&mut summary, None, &session, Time::from_seconds(DAY), false);
            assert_eq!(summary.as_ref().unwrap().last_momsn, Some(last));
        }
    }

    #[test]
    fn a_million_summaries_stay_small() {
        assert!(size_of::<Option<Summary>>() <= 112);
    }
}
