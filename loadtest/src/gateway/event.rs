//! The gateway's events, and the bounded buffer that keeps them for an observer.

use std::collections::VecDeque;
use std::fmt;

use burstline_directip::{Imei, MtStatus, SessionStatus};
use serde::{Serialize, Serializer};

use super::{MailAddress, MoLoss, MtFault, MtLoss, MtRefusal, QueuedMt, Route, Time};

/// Something that happened at the gateway. It prints as one line, and serialises as one object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Event {
    /// The virtual time of the event.
    pub time: Time,
    /// The device, unless an MT message had no valid IMEI.
    pub imei: Option<Imei>,
    /// The route, if the event is about an outgoing message.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub route: Option<Route>,
    /// The kind of event, and its details.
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
        /// The session's MOMSN.
        momsn: u16,
        /// The MTMSN of the payload that the device was offered, or 0.
        mtmsn: u16,
        /// The session's status.
        #[serde(serialize_with = "as_number::<u8, _, _>")]
        status: SessionStatus,
        /// The bytes that the device sent.
        #[serde(serialize_with = "as_hex")]
        payload: Vec<u8>,
    },
    /// An MO message was delivered.
    MoDelivered {
        /// The MOMSN of its session.
        momsn: u16,
    },
    /// An attempt to deliver an MO message failed.
    MoFailed {
        /// The MOMSN of its session.
        momsn: u16,
        /// A description of the failure.
        cause: String,
        /// When the next attempt is due.
        retry_at: Time,
    },
    /// An MO message will never be delivered.
    MoDropped {
        /// The MOMSN of its session.
        momsn: u16,
        /// Why the message was dropped.
        reason: MoLoss,
    },
    /// A client sent something to the MT port. The next events give its effects.
    MtReceived {
        /// The first 4,096 bytes that the client sent. A valid message is always shorter.
        #[serde(serialize_with = "as_hex")]
        frame: Vec<u8>,
        /// The client message id in the header, or 0 if there is no header.
        client_message_id: u32,
        /// The gateway's status. With a fault, the client may not have received it.
        #[serde(serialize_with = "as_number::<i16, _, _>")]
        status: MtStatus,
        /// The fault that the gateway answered with, if any.
        fault: Option<MtFault>,
    },
    /// A payload was added to its device's queue.
    MtQueued(QueuedMt),
    /// A device received a payload.
    MtDelivered(QueuedMt),
    /// A payload left its queue undelivered.
    MtDropped {
        /// The payload.
        #[serde(flatten)]
        mt: QueuedMt,
        /// Why the payload was dropped.
        reason: MtLoss,
    },
    /// A client updated the device's location.
    Located,
    /// A ring alert went to the device.
    Rung,
    /// A session attached the device, so that it can get ring alerts.
    Attached,
    /// A session detached the device.
    Detached,
    /// Another device sent this one a payload. The next event gives the result.
    Relayed {
        /// The sender.
        from: Imei,
    },
    /// A mail asked the gateway to queue one payload for the device. The next event gives the
    /// result.
    MailReceived {
        /// The sender.
        from: MailAddress,
        /// The attachment's name, if the mail has one.
        attachment: Option<String>,
    },
    /// A mail was dropped, because it had no usable `From` address.
    MailDropped,
    /// A payload from a mail or from another device was not queued.
    MtRefused(MtRefusal),
    /// A disposition notice went to the sender of a mail.
    NoticeDelivered,
    /// An attempt to deliver a disposition notice failed.
    NoticeFailed {
        /// A description of the failure.
        cause: String,
        /// When the next attempt is due.
        retry_at: Time,
    },
    /// A disposition notice will never be delivered.
    NoticeDropped {
        /// Why the notice was dropped.
        reason: MoLoss,
    },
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
        write!(f, "{}  {imei:15}  {}", self.time, self.kind)?;
        let unusual = self.route.filter(|route| *route != Route::Server);
        unusual.map_or(Ok(()), |route| write!(f, " ({route})"))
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
                write!(f, "MT {} dropped: {reason}", mt.mtmsn)
            }
            Self::Located => f.write_str("location updated"),
            Self::Rung => f.write_str("ring alert"),
            Self::Attached => f.write_str("attached"),
            Self::Detached => f.write_str("detached"),
            Self::Relayed { from } => write!(f, "MT from device {from}"),
            Self::MailReceived { from, attachment } => {
                write!(f, "MT mail from {from}")?;
                attachment.as_ref().map_or(Ok(()), |name| write!(f, ": {name:?}"))
            }
            Self::MailDropped => f.write_str("MT mail dropped: it has no usable From address"),
            Self::MtRefused(reason) => write!(f, "MT not queued: {reason}"),
            Self::NoticeDelivered => f.write_str("notice delivered"),
            Self::NoticeFailed { cause, retry_at } => {
                write!(f, "notice not delivered: {cause}; next attempt at {retry_at}")
            }
            Self::NoticeDropped { reason } => write!(f, "notice dropped: {reason}"),
        }
    }
}

/// How many events of each kind there have been, whether or not they are still kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// The number of [`EventKind::Session`] events.
    pub sessions: u64,
    /// The number of [`EventKind::MoDelivered`] events.
    pub mo_delivered: u64,
    /// The number of [`EventKind::MoFailed`] events.
    pub mo_failed: u64,
    /// The number of [`EventKind::MoDropped`] events.
    pub mo_dropped: u64,
    /// The number of [`EventKind::MtReceived`], [`EventKind::MailReceived`] and
    /// [`EventKind::Relayed`] events.
    pub mt_received: u64,
    /// The number of [`EventKind::MtQueued`] events.
    pub mt_queued: u64,
    /// The number of [`EventKind::MtDelivered`] events.
    pub mt_delivered: u64,
    /// The number of [`EventKind::MtDropped`] events.
    pub mt_dropped: u64,
    /// The number of events that the full buffer dropped before an observer took them.
    pub events_lost: u64,
}

/// A buffer of the latest events that no observer has taken, oldest first.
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
        self.keep(Event { time, imei: imei.into(), route: None, kind });
    }

    pub(super) fn record_on(
        &mut self,
        route: Route,
        time: Time,
        imei: Option<Imei>,
        kind: EventKind,
    ) {
        self.keep(Event { time, imei, route: Some(route), kind });
    }

    fn keep(&mut self, event: Event) {
        let totals = &mut self.totals;
        match event.kind {
            EventKind::Session { .. } => totals.sessions += 1,
            EventKind::MoDelivered { .. } => totals.mo_delivered += 1,
            EventKind::MoFailed { .. } => totals.mo_failed += 1,
            EventKind::MoDropped { .. } => totals.mo_dropped += 1,
            EventKind::MtReceived { .. }
            | EventKind::MailReceived { .. }
            | EventKind::Relayed { .. } => totals.mt_received += 1,
            EventKind::MtQueued(_) => totals.mt_queued += 1,
            EventKind::MtDelivered(_) => totals.mt_delivered += 1,
            EventKind::MtDropped { .. } => totals.mt_dropped += 1,
            _ => {}
        }
        self.recorded += 1;
        self.kept.push_back(event);
        if self.kept.len() > self.capacity {
            self.kept.pop_front();
            totals.events_lost += 1;
        }
    }
}
