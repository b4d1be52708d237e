//! Parses a journal entry in the format of its source. A new source needs one arm in [`read`].

use burstline_core::event::{Event, Kind, Problem, Source};
use burstline_directip::{LegacyFrame, MoFrame};

use crate::formats::directip::unpack_legacy;
use crate::formats::email;
use crate::formats::email::{Attachment, Mail};
use crate::storage::journal;
use crate::storage::journal::{Header, Rejection};

/// How many rejected bytes an event shows. This covers any frame, and the start of a long e-mail.
const REJECTED_BYTES: usize = 16 << 10;

/// Returns the event of a journal entry, with no customer and no plugin output yet.
pub fn event_of<'a>(header: &Header, bytes: &'a [u8]) -> Event<'a> {
    let error = match (header.kind, read(header, bytes)) {
        (journal::Kind::Mo(_), Ok(event)) => return Event { id: header.id, ..event },
        (journal::Kind::Mo(_) | journal::Kind::Rejected(Rejection::Malformed), Err(error)) => {
            Problem::new(Rejection::Malformed.code(), error)
        }
        (journal::Kind::Rejected(why), _) => Problem::new(why.code(), why),
    };
    let peer = header.peer.map(|peer| format!(" (from {peer})")).unwrap_or_default();
    Event {
        payload: bytes[..bytes.len().min(REJECTED_BYTES)].into(),
        error: Some(Problem { message: error.message + &peer, ..error }),
        ..Event::new(header.id, Kind::Rejected, header.source, header.received_at)
    }
}

fn read<'a>(header: &Header, bytes: &'a [u8]) -> anyhow::Result<Event<'a>> {
    let Header { id, source, received_at, .. } = *header;
    let frame = || Ok(Event::of_frame(id, source, received_at, &MoFrame::parse(bytes)?));
    match source {
        Source::DirectIp => frame(),
        Source::Legacy => {
            let frame = match header.kind {
                journal::Kind::Mo(_) => unpack_legacy(bytes)?,
                journal::Kind::Rejected(_) => LegacyFrame::parse(bytes, None)?,
            };
            Ok(Event::of_message(id, source, received_at, frame.message(), frame.anomalies()))
        }
        Source::Email if header.imei().is_some() => {
            Ok(email::read_stored(bytes)?.into_event(source, received_at))
        }
        Source::Email => match Mail::parse(bytes)? {
            Mail::Mo(mo) => Ok(mo.into_event(source, received_at)),
            Mail::Notice(_) => anyhow::bail!("the mail is a disposition notice"),
        },
        Source::File => match Attachment::unpack(bytes) {
            Some(mo) => Ok(mo.into_event(source, received_at)),
            None => frame(),
        },
    }
}
