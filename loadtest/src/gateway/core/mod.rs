//! The gateway itself: sessions and MT requests go in, attempts and replies come out.
//!
//! It has no socket, clock or randomness, so equal calls give equal results. The caller passes a
//! time that never goes back, and each call first does whatever has fallen due by then.

mod config;
mod mailbox;
mod mo_queue;
mod mt_queues;

use std::net::IpAddr;

use burstline_directip::{
    ErrorKind, Imei, MoHeader, MtConfirmation, MtMessage, MtStatus, SessionStatus,
};

pub use self::config::{GatewayConfig, Retries};
pub use self::mailbox::QueuedMt;
pub use self::mo_queue::Attempt;
use self::mo_queue::MoQueue;
use self::mt_queues::{Accepted, MtQueues};
use super::{Event, EventKind, Events, MtFault, Profile, Provisioning, Reply, Time};
use crate::fleet::Session;

/// How much of a request its event keeps.
const KEPT_FRAME: usize = 4096;

/// Real references exceed 2³¹, which catches a server that reads them as signed.
const FIRST_CDR: u32 = 3_000_000_000;

/// The queues of a gateway, and its rules, on virtual time.
#[derive(Clone, Debug)]
pub struct Gateway {
    provisioning: Provisioning,
    mt_sources: Option<Vec<IpAddr>>,
    mo: MoQueue,
    mt: MtQueues,
    next_cdr: u32,
    events: Events,
}

/// What came of an MT request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MtOutcome {
    /// For the client.
    pub reply: Reply,
    /// The device that a ring alert goes to.
    pub rung: Option<Imei>,
}

/// What came of a session.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionOutcome {
    /// The header that the server will get, with the gateway's CDR, status and MTMSN.
    pub header: MoHeader,
    /// The payload that the device took.
    pub received: Option<QueuedMt>,
    /// How many payloads still wait for the device.
    pub waiting: usize,
}

impl Gateway {
    /// A gateway with empty queues.
    pub fn new(config: GatewayConfig) -> Self {
        Self {
            mo: MoQueue::new(&config),
            mt: MtQueues::new(&config),
            next_cdr: FIRST_CDR,
            events: Events::new(config.event_capacity),
            provisioning: config.provisioning,
            mt_sources: config.mt_sources,
        }
    }

    /// Drops the messages whose time is up.
    pub fn advance(&mut self, now: Time) {
        self.mo.trim(now, &mut self.events);
        self.mt.sweep(now, |imei, event| self.events.record(now, imei, event));
    }

    /// When [`advance`](Self::advance) may next have something to drop.
    pub fn next_expiry(&self) -> Option<Time> {
        self.mo.next_expiry().into_iter().chain(self.mt.next_sweep()).min()
    }

    /// Holds a device's session: offers it the first payload in its queue, and queues the MO
    /// message. The gateway fills in the CDR and MTMSN, and leaves the session time as it is.
    ///
    /// A device that is not provisioned is barred, and no server hears of it.
    ///
    /// # Panics
    ///
    /// If the payload does not fit a frame.
    pub fn session(&mut self, now: Time, mut session: Session) -> SessionOutcome {
        self.advance(now);
        let header = &mut session.header;
        let imei = header.imei;
        let profile = self.provisioning.profile(imei);
        (header.status, header.mtmsn) = match profile {
            Some(profile) => offer(self.mt.queue(imei).next(), header.status, profile),
            None => (SessionStatus::PROHIBITED, 0),
        };
        header.cdr = self.next_cdr;
        self.next_cdr = self.next_cdr.wrapping_add(1);

        let header @ MoHeader { momsn, mtmsn, status, .. } = *header;
        if !status.is_success() {
            session.payload.clear();
        }
        let payload = session.payload.clone();
        self.events.record(now, imei, EventKind::Session { momsn, mtmsn, status, payload });
        let handed_over = matches!(status, SessionStatus::COMPLETED | SessionStatus::POOR_LOCATION);
        let received = handed_over.then(|| self.mt.pop(imei)).flatten();
        if let Some(mt) = &received {
            self.events.record(now, imei, EventKind::MtDelivered(mt.clone()));
        }
        if let Some(profile) = profile {
            self.mo.push(now, &session, profile.confirm, &mut self.events);
        }
        SessionOutcome { header, received, waiting: self.mt.queue(imei).count() }
    }

    /// When the next attempt is due, which may be past. `None` while one is open or nothing waits.
    pub fn next_attempt(&self) -> Option<Time> {
        self.mo.next_attempt()
    }

    /// Opens an attempt to deliver the oldest MO message, if one is due. No other follows until
    /// [`finish_attempt`](Self::finish_attempt).
    pub fn begin_attempt(&mut self, now: Time) -> Option<Attempt> {
        self.advance(now);
        self.mo.begin(now)
    }

    /// Ends the open attempt, with the server's reply (empty if none was wanted) or with words
    /// for how the connection failed.
    pub fn finish_attempt(&mut self, now: Time, reply: Result<&[u8], String>) {
        self.mo.finish(now, reply, &mut self.events);
        self.advance(now);
    }

    /// Starts the retry schedule afresh, as for another server: the next attempt is due at once.
    pub fn reset_retries(&mut self) {
        self.mo.forget_failures();
    }

    /// Answers the bytes that a client at `source` has sent, whatever they are.
    pub fn receive_mt(
        &mut self,
        now: Time,
        source: IpAddr,
        frame: &[u8],
        fault: Option<MtFault>,
    ) -> MtOutcome {
        self.advance(now);
        let verdict = match fault {
            Some(MtFault::Status(status)) => Err(status),
            Some(MtFault::Discard) => Err(MtStatus::RESOURCES_UNAVAILABLE),
            _ => self.submit(now, source, frame),
        };
        let Accepted { status, auto_id, effects } =
            verdict.unwrap_or_else(|status| Accepted { status, auto_id: 0, effects: Vec::new() });
        let confirmation = MtConfirmation { auto_id, ..MtConfirmation::refusing(frame, status) };

        let imei = confirmation.imei.to_imei();
        let rung = imei.filter(|_| effects.contains(&EventKind::Rung));
        let received = EventKind::MtReceived {
            frame: frame[..frame.len().min(KEPT_FRAME)].to_vec(),
            client_message_id: confirmation.client_message_id,
            status,
            fault,
        };
        for event in std::iter::once(received).chain(effects) {
            self.events.record(now, imei, event);
        }
        MtOutcome { reply: Reply::new(confirmation, fault), rung }
    }

    fn submit(&mut self, now: Time, source: IpAddr, frame: &[u8]) -> Result<Accepted, MtStatus> {
        let is_source = |allowed: &IpAddr| allowed.to_canonical() == source.to_canonical();
        if self.mt_sources.as_ref().is_some_and(|allowed| !allowed.iter().any(is_source)) {
            return Err(MtStatus::SOURCE_REJECTED);
        }
        let message = MtMessage::parse(frame).map_err(|error| match error.kind() {
            ErrorKind::InvalidImei(_) => MtStatus::INVALID_IMEI,
            _ => MtStatus::PROTOCOL_VIOLATION,
        })?;
        let profile = self.provisioning.profile(message.imei).ok_or(MtStatus::UNKNOWN_IMEI)?;
        message.check().map_err(|violation| violation.status())?;
        self.mt.submit(now, &message, profile)
    }

    /// Gives one device a profile of its own, from now on.
    pub fn provision(&mut self, imei: Imei, profile: Profile) {
        self.provisioning.listed.insert(imei, profile);
    }

    /// The payloads that wait for a device, the next one first.
    pub fn mt_queue(&self, imei: Imei) -> impl Iterator<Item = &QueuedMt> {
        self.mt.queue(imei)
    }

    /// How many MO messages are neither delivered nor dropped.
    pub fn mo_backlog(&self) -> usize {
        self.mo.len()
    }

    /// What has happened.
    pub fn events(&self) -> &Events {
        &self.events
    }

    /// Removes and returns the events that are kept.
    pub fn take_events(&mut self) -> Vec<Event> {
        self.events.take()
    }
}

/// The status and MTMSN of a session that would end with `status` if nothing were queued.
fn offer(
    first: Option<&QueuedMt>,
    status: SessionStatus,
    profile: Profile,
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
