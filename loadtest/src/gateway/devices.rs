//! The simulated devices of a gateway: when each makes a session, and what it sends.
//!
//! A fleet's devices report on their schedule. Any IMEI, in the fleet or not, makes a session when
//! it is triggered. Invariant: a device numbers all of its sessions as a modem does, so a server
//! never mistakes one for a duplicate.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, VecDeque};
use std::time::Duration;

use burstline_directip::{Imei, MAX_MO_PAYLOAD, MoHeader, MoLocation, SessionStatus};

use super::{SessionKind, ShortCode, Time};
use crate::fleet::{DeviceId, Fleet, Session};

/// The delay before a device checks its mailbox, after a ring alert or a session that left payloads
/// waiting.
const CHECK_DELAY: Duration = Duration::from_secs(5);

/// Which devices fetch their payloads without being triggered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Answering {
    /// No device: a payload waits for the device's next report.
    Nobody,
    /// The devices of the fleet.
    #[default]
    Fleet,
    /// Every IMEI that gets a ring alert.
    Everybody,
}

/// A request that one device make a session now.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Trigger {
    imei: Imei,
    payload: Vec<u8>,
    status: SessionStatus,
    location: Option<MoLocation>,
    time: Option<u32>,
    momsn: Option<u16>,
    pub(super) kind: SessionKind,
    pub(super) code: ShortCode,
}

/// The error for a [`Trigger`] whose payload is too long for any modem. It holds the length.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the payload has {0} bytes: shorten it to at most {MAX_MO_PAYLOAD}")]
pub struct TriggerError(usize);

impl Trigger {
    /// Creates a trigger for a successful mailbox check.
    pub fn new(imei: Imei) -> Self {
        let status = SessionStatus::COMPLETED;
        let (kind, code) = Default::default();
        Self {
            imei,
            payload: Vec::new(),
            status,
            location: None,
            time: None,
            momsn: None,
            kind,
            code,
        }
    }

    /// Sets the payload, which the device sends unless the session fails.
    pub fn payload(self, payload: impl Into<Vec<u8>>) -> Self {
        Self { payload: payload.into(), ..self }
    }

    /// Sets the session's status.
    pub fn status(self, status: SessionStatus) -> Self {
        Self { status, ..self }
    }

    /// Sets the session's location. By default a fleet's device is on its track, and any other
    /// device has no location.
    pub fn location(self, location: MoLocation) -> Self {
        Self { location: Some(location), ..self }
    }

    /// Sets the exact session time, in Unix seconds, as a gateway with a wrong clock would.
    pub fn time(self, time: u32) -> Self {
        Self { time: Some(time), ..self }
    }

    /// Sets the MOMSN. The device's later sessions count on from it.
    pub fn momsn(self, momsn: u16) -> Self {
        Self { momsn: Some(momsn), ..self }
    }

    /// Sets the kind of session, to register, detach or answer a ring alert. Default
    /// [`SessionKind::Plain`].
    pub fn kind(self, kind: SessionKind) -> Self {
        Self { kind, ..self }
    }

    /// Sets the delivery short code.
    pub fn short_code(self, code: ShortCode) -> Self {
        Self { code, ..self }
    }

    pub(super) fn check(&self) -> Result<(), TriggerError> {
        match self.payload.len() {
            0..=MAX_MO_PAYLOAD => Ok(()),
            len => Err(TriggerError(len)),
        }
    }
}

/// The session numbering of a device that has been triggered. Its fleet does not track that.
#[derive(Clone, Copy, Debug)]
struct Counter {
    momsn: u16,
    not_before: u32,
}

impl Counter {
    fn number(&mut self, header: &mut MoHeader) {
        header.momsn = self.momsn;
        header.time = header.time.max(self.not_before);
        // The next session has the same MOMSN as a failed one, so its time must differ.
        let failed = !header.status.is_success();
        self.momsn = self.momsn.wrapping_add((!failed).into());
        self.not_before = header.time.saturating_add(failed.into());
    }
}

#[derive(Clone, Debug)]
pub(super) struct Devices {
    fleet: Option<Fleet>,
    start: Time,
    answering: Answering,
    reports: BinaryHeap<Reverse<(Time, DeviceId)>>,
    /// Mailbox checks in order of time, at most one for each device in `checking`.
    checks: VecDeque<(Time, Imei)>,
    checking: BTreeSet<Imei>,
    counters: BTreeMap<Imei, Counter>,
}

impl Devices {
    pub(super) fn new(fleet: Option<Fleet>, answering: Answering, start: Time) -> Self {
        let first = |fleet: &Fleet, device| Reverse((start + fleet.next_due(device), device));
        let reports = fleet.iter().flat_map(|fleet| fleet.devices().map(move |d| first(fleet, d)));
        Self {
            reports: reports.collect(),
            fleet,
            start,
            answering,
            checks: VecDeque::new(),
            checking: BTreeSet::new(),
            counters: BTreeMap::new(),
        }
    }

    pub(super) fn fleet(&self) -> Option<&Fleet> {
        self.fleet.as_ref()
    }

    /// The time of the next scheduled report or mailbox check.
    pub(super) fn next_due(&self) -> Option<Time> {
        let report = self.reports.peek().map(|Reverse((due, _))| *due);
        report.into_iter().chain(self.checks.front().map(|(due, _)| *due)).min()
    }

    /// A session that is due by `now`, with `time` as its session time.
    pub(super) fn take_due(&mut self, now: Time, time: u32) -> Option<(Session, SessionKind)> {
        if let Some((_, imei)) = self.checks.pop_front_if(|(due, _)| *due <= now) {
            self.checking.remove(&imei);
            return Some((self.triggered(Trigger::new(imei), time), SessionKind::Answering));
        }
        let fleet = self.fleet.as_mut()?;
        let mut next = self.reports.peek_mut().filter(|next| next.0.0 <= now)?;
        let Reverse((due, device)) = &mut *next;
        let mut session = fleet.report(*device, time);
        *due = self.start + fleet.next_due(*device);
        if let Some(counter) = self.counters.get_mut(&session.header.imei) {
            counter.number(&mut session.header);
        }
        Some((session, SessionKind::Plain))
    }

    /// Tells a device that a payload may be waiting. A device that answers schedules a mailbox
    /// check.
    pub(super) fn alert(&mut self, now: Time, imei: Imei) {
        let answers = match self.answering {
            Answering::Nobody => false,
            Answering::Fleet => self.fleet().is_some_and(|fleet| fleet.find(imei).is_some()),
            Answering::Everybody => true,
        };
        if answers && self.checking.insert(imei) {
            self.checks.push_back((now + CHECK_DELAY, imei));
        }
    }

    pub(super) fn triggered(&mut self, trigger: Trigger, time: u32) -> Session {
        let Trigger { imei, payload, status, .. } = trigger;
        let check = |fleet: &mut Fleet| Some(fleet.mailbox_check(fleet.find(imei)?, time));
        let (mut header, on_track) = match self.fleet.as_mut().and_then(check) {
            Some(session) => (MoHeader { status, ..session.header }, session.location),
            None => (MoHeader { cdr: 0, imei, status, momsn: 1, mtmsn: 0, time }, None),
        };
        let first = Counter { momsn: header.momsn, not_before: 0 };
        let counter = self.counters.entry(imei).or_insert(first);
        counter.momsn = trigger.momsn.unwrap_or(counter.momsn);
        counter.number(&mut header);
        header.time = trigger.time.unwrap_or(header.time);
        Session { header, location: trigger.location.or(on_track), payload }
    }
}
