//! The records of the event log, and the one thread that appends them.
//!
//! An event carries beside its JSON all that followers filter on, and all that has to commit with
//! it. Records are `postcard`, which numbers variants and fields by their order. Add variants at
//! the end only.

mod appender;
mod committer;

use std::time::Duration;

pub use appender::Appender;
use burstline_core::event;
use burstline_core::event::{Event, Id, Kind, MtRequest, Source};
use burstline_core::partition::SlotSet;
use burstline_core::time::Time;
use burstline_directip::{Imei, SessionStatus};
use burstline_log::{Log, Offset, Record};
#[cfg(test)]
pub use committer::SteppedCommitter;
pub use committer::{Committer, CursorUpdate, Draft, Stopping, Submitter};
use serde::{Deserialize, Serialize};

/// A fix that is dated more than this after its session is taken to be garbled.
const MAX_CLOCK_LEAD: Duration = Duration::from_secs(3600);

#[derive(Debug, Serialize, Deserialize)]
pub enum Entry<'a> {
    /// An event. Its JSON follows the entry in the same record.
    Event(#[serde(borrow)] Envelope<'a>),
    /// For these devices, every journal entry before this position has its event earlier in the log.
    Decoded(SlotSet, Offset),
    /// A change of state that a plugin's `encode` made.
    State { customer: &'a str, imei: Imei, change: StateChange<'a> },
    /// The latest version of an MT message. Its JSON follows the entry in the same record.
    Mt(#[serde(borrow)] MtEnvelope<'a>),
    /// For these devices, the MT outbox has acted on every event before this position.
    MtHandled(SlotSet, Offset),
    /// The MTMSN after which the device's next one is chosen.
    MtCounter { imei: Imei, last: u16 },
    /// The operator has paused or resumed dispatch, for one customer or for all.
    MtPaused { customer: Option<&'a str>, paused: bool },
    /// A sink has refused an event for good. The event's JSON follows the entry in the same record.
    DeadLetter(#[serde(borrow)] DeadLetterEntry<'a>),
    /// A dead letter is one no more, and is due to its sink again. The event's JSON follows too.
    Resent(#[serde(borrow)] DeadLetterEntry<'a>),
    /// Retention has deleted events that a sink never had.
    Gap(#[serde(borrow)] Gap<'a>),
    /// An import has passed over these messages, because the journal had them.
    PassedOver(Vec<Id>),
}

impl Entry<'_> {
    /// The device in whose partition it belongs, if it concerns just one.
    fn device(&self) -> Option<Imei> {
        match self {
            Self::Event(event) => event.imei,
            Self::State { imei, .. }
            | Self::Mt(MtEnvelope { imei, .. })
            | Self::MtCounter { imei, .. }
            | Self::DeadLetter(DeadLetterEntry { imei, .. })
            | Self::Resent(DeadLetterEntry { imei, .. }) => Some(*imei),
            Self::Decoded(..)
            | Self::MtHandled(..)
            | Self::MtPaused { .. }
            | Self::Gap(_)
            | Self::PassedOver(_) => None,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope<'a> {
    pub id: Id,
    pub revision: u32,
    pub kind: Kind,
    pub received_at: Time,
    pub customer: Option<&'a str>,
    pub imei: Option<Imei>,
    /// The names of the sinks that get the event, with commas between.
    pub routes: &'a str,
    /// The journal entry that the event was made from.
    pub journal: Option<Offset>,
    #[serde(borrow)]
    pub state: Option<StateChange<'a>>,
    /// Whether it is history, which an import has brought.
    pub imported: bool,
    /// For a session. A replay has it only if it gives the session its first customer.
    pub contact: Option<SessionSummary>,
    /// What the plugin asked to have sent.
    pub requests: Vec<(Imei, MtRequest)>,
    /// For billing: the size of an MT payload that has just reached the gateway.
    pub mt_bytes: u16,
}

/// A session, live or imported.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SessionSummary {
    pub status: u8,
    /// A mail with inline text has none.
    pub momsn: Option<u16>,
    pub mtmsn: u16,
    pub time: Time,
    /// Of the payload.
    pub bytes: u16,
    pub fix: Option<Fix>,
}

impl SessionSummary {
    pub fn of(event: &Event<'_>) -> Option<Self> {
        let session = event.session?;
        // A source that gives no status tells only of sessions that succeeded.
        let status = session.status.unwrap_or(SessionStatus::COMPLETED.into());
        let time = session.time.unwrap_or(event.received_at);
        // A receiver with no fix may report 0, 0.
        let is_known = |fix: &Fix| (fix.position.latitude, fix.position.longitude) != (0.0, 0.0);
        let fixes = event.records.iter().filter_map(|record| {
            // A saved attachment has only its file's time, which may be that of a copy.
            if event.source == Source::File && session.time.or(record.time).is_none() {
                return None;
            }
            if record.time > Some(time + MAX_CLOCK_LEAD) {
                return None;
            }
            Some(Fix {
                position: record.position?,
                // A device's clock may be a little ahead.
                time: record.time.map_or(time, |own| own.min(time)),
                cep_km: None,
            })
        });
        let estimate = event
            .location
            .filter(|_| SessionStatus::from(status) != SessionStatus::POOR_LOCATION)
            .map(|at| Fix {
                position: event::Position { latitude: at.latitude, longitude: at.longitude },
                time,
                cep_km: Some(at.cep_km),
            });
        let fix = fixes.filter(is_known).max_by_key(|fix| fix.time).or(estimate.filter(is_known));
        Some(Self {
            status,
            momsn: session.momsn,
            mtmsn: session.mtmsn.unwrap_or(0),
            time,
            bytes: event.payload.len().try_into().unwrap_or(u16::MAX),
            fix,
        })
    }
}

/// The best that a session says of where its device is.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fix {
    pub position: event::Position,
    pub time: Time,
    /// Only the gateway's estimate has one.
    pub cep_km: Option<u32>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Gap<'a> {
    pub sink: &'a str,
    pub time: Time,
    pub events: u32,
    /// The least and the greatest `received_at` among them.
    pub earliest: Time,
    pub latest: Time,
}

impl<'a> Envelope<'a> {
    pub fn of(event: &Event<'a>, routes: &'a str) -> Self {
        Self {
            id: event.id,
            revision: event.revision,
            kind: event.kind,
            received_at: event.received_at,
            customer: event.customer,
            imei: event.imei,
            routes,
            journal: None,
            state: None,
            imported: false,
            contact: None,
            requests: Vec::new(),
            mt_bytes: 0,
        }
    }

    pub fn routes(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.routes.split_terminator(',')
    }
}

/// A device's new state under one plugin.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct StateChange<'a> {
    pub plugin: &'a str,
    /// The value and when it expires. None clears it.
    pub value: Option<(&'a [u8], Time)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MtEnvelope<'a> {
    pub id: Id,
    pub customer: Option<&'a str>,
    pub imei: Imei,
    pub state: &'a str,
    /// Whether the outbox still holds the message, and so loads it at start-up.
    pub held: bool,
    /// Hashes of the idempotency key and of the request that came with it.
    pub idempotency: Option<(Id, Id)>,
}

/// One event for one sink, apart from the record that first held it.
#[derive(Debug, Serialize, Deserialize)]
pub struct DeadLetterEntry<'a> {
    /// The same whenever this sink refuses this revision of the event.
    pub id: Id,
    pub sink: &'a str,
    /// When it was refused, or sent again.
    pub time: Time,
    pub reason: &'a str,
    pub event: Id,
    pub revision: u32,
    pub kind: Kind,
    pub customer: &'a str,
    pub imei: Imei,
}

/// One record of the event log.
#[derive(Debug)]
pub struct Stored<'a> {
    /// For an event of a device: where that device's previous event lies.
    pub previous: Option<Offset>,
    pub entry: Entry<'a>,
    /// Empty unless the entry says that JSON follows it.
    pub json: &'a [u8],
}

impl<'a> Stored<'a> {
    pub fn parse(record: &'a Record, log: &Log) -> Result<Self, burstline_log::Error> {
        let ((previous, entry), json): ((Option<Offset>, _), _) =
            postcard::take_from_bytes(&record.body).map_err(|_| log.unreadable(record.offset))?;
        Ok(Self { previous: previous.map(|link| link.beside(record.offset)), entry, json })
    }
}
