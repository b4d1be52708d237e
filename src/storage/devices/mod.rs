//! What is known of each device, summed up from its sessions. It has no I/O.
//!
//! A summary is that of the device's present customer. It starts afresh when the device changes
//! hands, so that it shows nobody another's history.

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

/// For this long after a plugin's fix, no estimate of the gateway replaces it.
const RECENT_FIX: Duration = Duration::from_secs(86_400);

/// It is stored as `postcard`, in the index and its checkpoint. A change needs a migration there.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub customer: Option<Arc<str>>,
    pub first_seen: Time,
    pub last_seen: Time,
    pub last_momsn: Option<u16>,
    pub position: Option<Fix>,
    pub sessions: u32,
    /// Sessions with a payload.
    pub messages: u32,
    pub bytes: u64,
    pub failed_sessions: u32,
    pub momsns: Sequence,
}

impl Summary {
    /// Adds a session to what there is.
    pub fn update(
        summary: &mut Option<Self>,
        customer: Option<Arc<str>>,
        contact: &SessionSummary,
        received_at: Time,
        imported: bool,
    ) {
        // What came before anyone claimed the device is nobody else's.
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
        let succeeded = SessionStatus::from(contact.status).is_success();
        summary.customer = customer;
        summary.first_seen = summary.first_seen.min(received_at);
        summary.last_seen = summary.last_seen.max(received_at);
        summary.sessions = summary.sessions.saturating_add(1);
        summary.messages = summary.messages.saturating_add((contact.bytes > 0).into());
        summary.bytes += u64::from(contact.bytes);
        summary.failed_sessions = summary.failed_sessions.saturating_add((!succeeded).into());

        if !imported || received_at == summary.last_seen {
            summary.last_momsn = contact.momsn.or(summary.last_momsn);
        }
        // After a session that is dated in the future, all others would count as late.
        let time = contact.time.min(received_at);
        match contact.momsn {
            Some(momsn) if !imported => summary.momsns.add(momsn, succeeded, time),
            Some(momsn) if succeeded => summary.momsns.add_imported(momsn, time),
            _ => {}
        }
        summary.locate(contact.fix);
    }

    /// Takes in a replay of one of `customer`'s messages. A replay `claims` a message that had no
    /// customer before.
    pub fn revise(&mut self, customer: Arc<str>, claims: bool, fix: Option<Fix>) {
        if claims {
            self.customer.get_or_insert_with(|| customer.clone());
        }
        if self.customer == Some(customer) {
            self.locate(fix);
        }
    }

    /// Keeps the better position, in whichever order the two came.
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
            let contact = SessionSummary { status: 0, momsn: None, mtmsn: 0, time, bytes: 3, fix };
            Summary::update(&mut summary, customer.map(Arc::from), &contact, time, false);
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
    fn a_million_summaries_stay_small() {
        assert!(size_of::<Option<Summary>>() <= 112);
    }
}
