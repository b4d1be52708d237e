//! An MO message that was read from a mail or from a saved attachment.

use burstline_core::event::{Event, Id, Kind, Location, Problem, Session, Source};
use burstline_core::time::Time;
use burstline_directip::Imei;

/// An MO message, with as much of its session as the mail or the attachment gives.
#[derive(Debug, PartialEq)]
pub struct Mo {
    pub id: Id,
    pub imei: Imei,
    /// The time of the session, or else the date of the mail.
    pub time: Option<Time>,
    pub(super) session: Session,
    pub(super) location: Option<Location>,
    pub(super) payload: Vec<u8>,
    pub(super) warnings: Vec<Problem>,
}

impl Mo {
    pub fn momsn(&self) -> Option<u16> {
        self.session.momsn
    }

    pub fn into_event(self, source: Source, received_at: Time) -> Event<'static> {
        Event {
            imei: Some(self.imei),
            session: Some(self.session),
            location: self.location,
            payload: self.payload.into(),
            warnings: self.warnings,
            ..Event::new(self.id, Kind::Mo, source, received_at)
        }
    }
}
