//! The effects of a device's session on its registration, its MT queue and its destinations.

use burstline_directip::{Imei, MoHeader, SessionStatus};

use super::mo_queue::Outgoing;
use super::{Gateway, QueuedMt};
use crate::fleet::Session;
use crate::gateway::{Destination, EventKind, Profile, Time};

/// The purpose of a session. Only an attached device gets ring alerts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SessionKind {
    /// Exchanges messages, and stays attached or detached as it is.
    #[default]
    Plain,
    /// Exchanges messages and attaches: `+SBDIX`.
    Attaching,
    /// Answers a ring alert, which cancels the second one, and is otherwise the same: `+SBDIXA`.
    Answering,
    /// Exchanges messages and detaches: `+SBDI`.
    Detaching,
    /// Only attaches: `+SBDREG`.
    Register,
    /// Only detaches: `+SBDDET`.
    Detach,
}

impl SessionKind {
    pub(crate) fn carries_messages(self) -> bool {
        !matches!(self, Self::Register | Self::Detach)
    }

    /// Whether the device is attached afterwards, if the session decides that.
    pub(crate) fn attaches(self) -> Option<bool> {
        match self {
            Self::Plain => None,
            Self::Attaching | Self::Answering | Self::Register => Some(true),
            Self::Detaching | Self::Detach => Some(false),
        }
    }
}

/// A delivery short code: flags that a device sends with a session. Only two have a meaning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShortCode(pub u8);

impl ShortCode {
    /// Count the payloads that wait, but deliver none.
    pub const HOLD: Self = Self(0x80);
    /// Deliver the first payload, and also keep it queued.
    pub const LEAVE: Self = Self(0x40);

    fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }
}

/// The result of a session.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SessionOutcome {
    /// The header that the server will get, with the gateway's CDR, status and MTMSN.
    pub header: MoHeader,
    /// The payload that the device received.
    pub received: Option<QueuedMt>,
    /// How many other payloads wait for the device.
    pub waiting: usize,
}

impl Gateway {
    /// Runs a device's session: offers the device the first payload in its queue, and passes the MO
    /// message to each destination. The gateway fills in the CDR and MTMSN, and leaves the session
    /// time as it is.
    ///
    /// A device that is not provisioned is barred, and its session goes to no destination.
    ///
    /// # Panics
    ///
    /// If the payload is longer than a modem could send.
    pub fn session(
        &mut self,
        now: Time,
        mut session: Session,
        kind: SessionKind,
        code: ShortCode,
    ) -> SessionOutcome {
        self.advance(now);
        let header = &mut session.header;
        let imei = header.imei;
        let profile = self.provisioning.profile(imei).cloned();
        let wants_mt = kind.carries_messages() && !code.has(ShortCode::HOLD);
        let first = self.mt.queue(imei).next().filter(|_| wants_mt);
        (header.status, header.mtmsn) = match &profile {
            Some(profile) => offer(first, header.status, profile),
            None => (SessionStatus::PROHIBITED, 0),
        };
        header.cdr = self.next_cdr;
        self.next_cdr = self.next_cdr.wrapping_add(1);

        let header @ MoHeader { momsn, mtmsn, status, .. } = *header;
        let handed_over = matches!(status, SessionStatus::COMPLETED | SessionStatus::POOR_LOCATION);
        let received = first.filter(|_| handed_over).cloned();
        let waiting = self.mt.queue(imei).count() - usize::from(received.is_some());
        if !status.is_success() || !kind.carries_messages() {
            session.payload.clear();
        }
        let payload = session.payload.clone();
        self.events.record(now, imei, EventKind::Session { momsn, mtmsn, status, payload });
        if let Some(mt) = &received {
            self.events.record(now, imei, EventKind::MtDelivered(mt.clone()));
            if !code.has(ShortCode::LEAVE) {
                self.mt.pop(imei);
            }
        }
        if let Some(profile) = profile {
            if status.is_success() {
                self.register(now, imei, kind, &profile);
            }
            for destination in profile.destinations.iter() {
                self.forward(now, &session, destination, profile.confirm);
            }
        }
        SessionOutcome { header, received, waiting }
    }

    fn register(&mut self, now: Time, imei: Imei, kind: SessionKind, profile: &Profile) {
        let Some(attached) = kind.attaches() else { return };
        if !attached || kind == SessionKind::Answering {
            self.rings.cancel_second(imei);
        }
        if attached != self.mt.is_attached(imei, profile) {
            self.mt.set_attached(imei, attached);
            let event = if attached { EventKind::Attached } else { EventKind::Detached };
            self.events.record(now, imei, event);
        }
    }

    fn forward(&mut self, now: Time, session: &Session, destination: &Destination, confirm: bool) {
        let MoHeader { imei, momsn, .. } = session.header;
        let (bytes, confirm, recipient) = match destination {
            Destination::Device(to) => return self.relay(now, session, *to),
            Destination::Server | Destination::DirectIp(_) => (session.frame(), confirm, None),
            Destination::Legacy(_, order) => (session.legacy_frame(*order), false, None),
            Destination::Mail(to, format) => {
                (self.composer.session(now, to, *format, session), true, Some(to.clone()))
            }
        };
        let outgoing = Outgoing { imei: Some(imei), momsn: Some(momsn), bytes, confirm, recipient };
        if let Some(route) = destination.route() {
            self.enqueue_outgoing(now, route, outgoing);
        }
    }

    /// Queues the session's payload for the device `to`. A session with no payload has no effect.
    fn relay(&mut self, now: Time, session: &Session, to: Imei) {
        if !session.payload.is_empty() {
            self.events.record(now, to, EventKind::Relayed { from: session.header.imei });
            if let Err(reason) = self.enqueue(now, to, &session.payload) {
                self.events.record(now, to, EventKind::MtRefused(reason));
            }
        }
    }
}

/// Offers the `first` queued payload in a session, and returns the session's status and MTMSN.
/// `status` is the status that the session would have with an empty queue.
fn offer(
    first: Option<&QueuedMt>,
    status: SessionStatus,
    profile: &Profile,
) -> (SessionStatus, u16) {
    match first {
        None => (status, 0),
        // These end a session before any MT transfer begins.
        Some(_) if matches!(status, SessionStatus::MO_TOO_LARGE | SessionStatus::PROHIBITED) => {
            (status, 0)
        }
        Some(mt) if status.is_success() && mt.payload.len() > profile.max_mt_payload => {
            (SessionStatus::MT_TOO_LARGE, mt.mtmsn)
        }
        Some(mt) => (status, mt.mtmsn),
    }
}
