//! What a gateway reports of its work, and the bounded record that keeps it for an observer.

use std::collections::VecDeque;
use std::fmt;

use burstline_directip::{Imei, MtStatus, SessionStatus};
use serde::{Serialize, Serializer};

use super::{MtFault, QueuedMt, Time};

/// Something that happened at the gateway. It prints as one line, and serialises as one object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Event {
    /// When, in virtual time.
    pub time: Time,
    /// The device, unless an MT message named none that could be read.
    pub imei: Option<Imei>,
    /// What.
    #[serde(flatten)]
    pub kind: EventKind,
}

/// The kinds of [`Event`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
#[non_exhaustive]
pub enum EventKind {
    /// A device made a session.
    Session {
        /// The device's number for it.
        momsn: u16,
        /// The MT message that it was offered, or 0.
        mtmsn: u16,
        /// How it ended.
        #[serde(serialize_with = "as_number::<u8, _, _>")]
        status: SessionStatus,
        /// What the device sent.
        #[serde(serialize_with = "as_hex")]
        payload: Vec<u8>,
    },
    /// The server took an MO message.
    MoDelivered {
        /// Its session.
        momsn: u16,
    },
    /// An attempt to deliver an MO message failed.
    MoFailed {
        /// Its session.
        momsn: u16,
        /// Why, in words.
        cause: String,
        /// When the next attempt is due.
        retry_at: Time,
    },
    /// An MO message will never be delivered.
    MoDropped {
        /// Its session.
        momsn: u16,
        /// Why.
        reason: MoLoss,
    },
    /// A client sent something to the MT port. What came of it follows.
    MtReceived {
        /// The bytes, cut off at 4,096, which no valid message reaches.
        #[serde(serialize_with = "as_hex")]
        frame: Vec<u8>,
        /// As in the header, or 0 if there is none.
        client_message_id: u32,
        /// The verdict, which a fault may have kept from the client.
        #[serde(serialize_with = "as_number::<i16, _, _>")]
        status: MtStatus,
        /// How the gateway misbehaved.
        fault: Option<MtFault>,
    },
    /// A payload joined its device's queue.
    MtQueued(QueuedMt),
    /// A device took a payload.
    MtDelivered(QueuedMt),
    /// A payload left its queue undelivered.
    MtDropped {
        /// The payload.
        #[serde(flatten)]
        mt: QueuedMt,
        /// Why.
        reason: MtLoss,
    },
    /// A client said where to ring the device.
    Located,
    /// A ring alert went to the device.
    Rung,
}

/// Why an MO message was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum MoLoss {
    /// It waited for its whole lifetime.
    Expired,
    /// It was the oldest in a full queue.
    Overflow,
}

/// Why an MT payload was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum MtLoss {
    /// A client flushed the queue.
    Flushed,
    /// A message with a priority took its place in a full queue.
    Bumped,
    /// The daily sweep found it, or another in its queue, too old.
    Expired,
}

fn as_number<N: Serialize, T: Copy + Into<N>, S: Serializer>(
    value: &T,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    (*value).into().serialize(serializer)
}

pub(super) fn as_hex<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&hex::encode(bytes))
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let imei = self.imei.as_ref().map_or("-", Imei::as_str);
        write!(f, "{}  {imei:15}  {}", self.time, self.kind)
    }
}

impl fmt::Display for EventKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Session { momsn, mtmsn, status, payload } => {
                write!(f, "session {momsn}: {status}, {} bytes", payload.len())?;
                if *mtmsn == 0 { Ok(()) } else { write!(f, ", MTMSN {mtmsn}") }
            }
            Self::MoDelivered { momsn } => write!(f, "MO {momsn} delivered"),
            Self::MoFailed { momsn, cause, retry_at } => {
                write!(f, "MO {momsn} not delivered: {cause}; next attempt at {retry_at}")
            }
            Self::MoDropped { momsn, reason } => {
                let reason = match reason {
                    MoLoss::Expired => "its lifetime is over",
                    MoLoss::Overflow => "the queue is full",
                };
                write!(f, "MO {momsn} dropped: {reason}")
            }
            Self::MtReceived { client_message_id, status, fault, .. } => {
                write!(f, "MT request {client_message_id}: {status}")?;
                if !status.is_success() {
                    write!(f, " ({})", i16::from(*status))?;
                }
                fault.map_or(Ok(()), |fault| write!(f, ", with fault {fault}"))
            }
            Self::MtQueued(mt) => {
                write!(
                    f,
                    "MT {} queued: {} bytes, priority {}",
                    mt.mtmsn,
                    mt.payload.len(),
                    mt.priority
                )
            }
            Self::MtDelivered(mt) => {
                write!(f, "MT {} delivered: \"{}\"", mt.mtmsn, mt.payload.escape_ascii())
            }
            Self::MtDropped { mt, reason } => {
                let reason = match reason {
                    MtLoss::Flushed => "flushed",
                    MtLoss::Bumped => "bumped by a priority message",
                    MtLoss::Expired => "removed by the daily sweep",
                };
                write!(f, "MT {} dropped: {reason}", mt.mtmsn)
            }
            Self::Located => f.write_str("location updated"),
            Self::Rung => f.write_str("ring alert"),
        }
    }
}

/// How many events of each kind there have been, whether or not they are still kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// [`EventKind::Session`].
    pub sessions: u64,
    /// [`EventKind::MoDelivered`].
    pub mo_delivered: u64,
    /// [`EventKind::MoFailed`].
    pub mo_failed: u64,
    /// [`EventKind::MoDropped`].
    pub mo_dropped: u64,
    /// [`EventKind::MtReceived`].
    pub mt_received: u64,
    /// [`EventKind::MtQueued`].
    pub mt_queued: u64,
    /// [`EventKind::MtDelivered`].
    pub mt_delivered: u64,
    /// [`EventKind::MtDropped`].
    pub mt_dropped: u64,
    /// Events of any kind that made way for newer ones before anybody took them.
    pub events_lost: u64,
}

/// The latest events that nobody has taken, oldest first.
#[derive(Clone, Debug)]
pub struct Events {
    kept: VecDeque<Event>,
    capacity: usize,
    /// The number of events ever recorded.
    recorded: u64,
    totals: Totals,
}

impl Events {
    pub(super) fn new(capacity: usize) -> Self {
        Self { kept: VecDeque::new(), capacity, recorded: 0, totals: Totals::default() }
    }

    /// The events that are kept.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Event> {
        self.kept.iter()
    }

    /// The counts since the start.
    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub(super) fn take(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.kept).into()
    }

    /// The kept events that came since the last call with this `cursor`, which starts at 0.
    pub(super) fn unseen(&self, cursor: &mut u64) -> impl Iterator<Item = &Event> + use<'_> {
        let new = self.recorded - std::mem::replace(cursor, self.recorded);
        self.kept.range(self.kept.len().saturating_sub(new.try_into().unwrap_or(usize::MAX))..)
    }

    pub(super) fn record(&mut self, time: Time, imei: impl Into<Option<Imei>>, kind: EventKind) {
        let totals = &mut self.totals;
        match kind {
            EventKind::Session { .. } => totals.sessions += 1,
            EventKind::MoDelivered { .. } => totals.mo_delivered += 1,
            EventKind::MoFailed { .. } => totals.mo_failed += 1,
            EventKind::MoDropped { .. } => totals.mo_dropped += 1,
            EventKind::MtReceived { .. } => totals.mt_received += 1,
            EventKind::MtQueued(_) => totals.mt_queued += 1,
            EventKind::MtDelivered(_) => totals.mt_delivered += 1,
            EventKind::MtDropped { .. } => totals.mt_dropped += 1,
            EventKind::Located | EventKind::Rung => {}
        }
        self.recorded += 1;
        self.kept.push_back(Event { time, imei: imei.into(), kind });
        if self.kept.len() > self.capacity {
            self.kept.pop_front();
            totals.events_lost += 1;
        }
    }
}
