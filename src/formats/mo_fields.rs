//! The fields of an MO event that the resellers' formats carry.

use burstline_core::time::Time;
use burstline_directip::Imei;
use serde::Deserialize;

/// The fields of an MO event, as read from its JSON.
#[derive(Deserialize)]
pub struct MoFields<'a> {
    pub imei: Imei,
    pub received_at: Time,
    pub session: Option<Session>,
    pub location: Option<Location>,
    pub payload: &'a str,
}

/// The event's `session`.
#[derive(Clone, Copy, Default, Deserialize)]
pub struct Session {
    pub cdr: Option<u32>,
    pub status: Option<u8>,
    pub momsn: Option<u16>,
    pub mtmsn: Option<u16>,
    pub time: Option<Time>,
}

/// The event's `location`.
#[derive(Clone, Copy, Deserialize)]
pub struct Location {
    pub latitude: f64,
    pub longitude: f64,
    pub cep_km: u32,
}

impl MoFields<'_> {
    /// Formats the time of the session, or else the time at which the message arrived.
    pub fn time(&self, format: &str) -> String {
        let time = self.session.and_then(|session| session.time).unwrap_or(self.received_at);
        time.timestamp().strftime(format).to_string()
    }
}
