//! The parts of Burstline's event format that an audit needs.

use std::borrow::Cow;

use burstline_directip::Imei;
use jiff::Timestamp;
use serde::Deserialize;

use super::MessageKey;

/// One event. Unknown keys are skipped, so the server can add new ones.
#[derive(Deserialize)]
pub(super) struct Event<'a> {
    #[serde(rename = "type", borrow)]
    kind: Cow<'a, str>,
    #[serde(default)]
    revision: u64,
    imei: Option<Cow<'a, str>>,
    session: Option<EventSession>,
    payload: Option<Cow<'a, str>>,
}

/// An event's session. A message that came by e-mail or from a file may lack any of these fields.
#[derive(Deserialize)]
struct EventSession {
    status: Option<u8>,
    momsn: Option<u16>,
    time: Option<Timestamp>,
}

impl Event<'_> {
    /// The key of this event's message. `None` for replays and for other types of event.
    pub(super) fn message(&self) -> Option<MessageKey> {
        let session = self.session.as_ref().filter(|_| self.kind == "mo" && self.revision == 0)?;
        let payload = hex::decode(self.payload.as_deref().unwrap_or_default()).ok()?;
        Some(MessageKey {
            imei: self.imei.as_deref()?.parse::<Imei>().ok()?,
            momsn: session.momsn?,
            time: session.time?.as_second().try_into().ok()?,
            status: session.status?,
            payload_crc32: crc32fast::hash(&payload),
        })
    }
}
