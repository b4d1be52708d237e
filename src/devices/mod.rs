//! What is known of each device, summed up from its sessions. It has no I/O.
//!
//! A summary is that of the device's present customer. It starts afresh when the device changes
//! hands, so that it shows nobody another's history.

mod map;

use std::sync::Arc;

use burstline_directip::SessionStatus;
use serde::{Deserialize, Serialize};

use crate::event_log::{Contact, Fix};
use crate::time::Time;
pub use map::{Area, Cell, Grid};

/// It is stored as `postcard`, in the index and its checkpoint.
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
    /// MOMSNs that were skipped.
    pub momsn_gaps: u32,
    /// The MOMSN of the next session, if none is lost.
    expected_momsn: Option<u16>,
}

impl Summary {
    /// Adds a session to what there is. History comes in any order, so it shows no gaps.
    pub fn update(
        summary: &mut Option<Self>,
        customer: Option<Arc<str>>,
        contact: &Contact,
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
            momsn_gaps: 0,
            expected_momsn: None,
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
        if let Some(momsn) = contact.momsn.filter(|_| !imported) {
            // A step back is a modem that was reset, not 60,000 lost messages.
            let skipped = momsn.wrapping_sub(summary.expected_momsn.unwrap_or(momsn));
            summary.momsn_gaps =
                summary.momsn_gaps.saturating_add(skipped.cast_signed().max(0) as u32);
            // A failed session and the next good one share a MOMSN.
            summary.expected_momsn = Some(momsn.wrapping_add(succeeded.into()));
        }

        if contact.fix.is_some_and(|new| summary.position.is_none_or(|old| old.time <= new.time)) {
            summary.position = contact.fix;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::Position;

    fn after(sessions: &[(Option<&str>, u8, u16)]) -> Summary {
        let mut summary = None;
        for &(customer, status, momsn) in sessions {
            let time = Time::from_seconds(momsn.into());
            let fix = Some(Fix {
                position: Position { latitude: 0.0, longitude: 0.0 },
                time,
                cep_km: None,
            });
            let contact = Contact { status, momsn: Some(momsn), mtmsn: 0, time, bytes: 3, fix };
            Summary::update(&mut summary, customer.map(Arc::from), &contact, time, false);
        }
        summary.unwrap()
    }

    #[test]
    fn only_skipped_numbers_are_gaps() {
        let gaps = |sessions: &[(u8, u16)]| {
            after(
                &sessions.iter().map(|&(status, momsn)| (None, status, momsn)).collect::<Vec<_>>(),
            )
            .momsn_gaps
        };
        assert_eq!(gaps(&[(0, 65534), (0, 65535), (13, 0), (13, 0), (0, 0), (0, 1)]), 0);
        assert_eq!(gaps(&[(0, 65534), (0, 2)]), 3);
        assert_eq!(gaps(&[(0, 900), (0, 0), (0, 1)]), 0);
    }

    #[test]
    fn a_new_customer_sees_nothing_of_the_old_and_an_older_fix_replaces_none() {
        assert_eq!(after(&[(None, 0, 1), (Some("a"), 0, 2)]).sessions, 2);
        assert_eq!(
            after(&[(Some("a"), 0, 1), (None, 0, 2), (Some("b"), 0, 3)]).first_seen,
            Time::from_seconds(2)
        );
        assert_eq!(
            after(&[(None, 0, 9), (None, 0, 5)]).position.unwrap().time,
            Time::from_seconds(9)
        );
    }
}
