//! Sessions on the radio link: whether one may start, how it ends, and the state that it leaves.
//!
//! Invariants: only a successful session increases the MOMSN. The gateway sees only sessions that
//! succeed, are denied or lose their link.

use std::time::Duration;

use burstline_directip::{Coordinates, Imei, MoLocation, SessionStatus};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use crate::gateway::{Network, QueuedMt, SessionKind, ShortCode, Time, Trigger};
use crate::modem::{Bars, Conditions, ModemConfig};

pub(super) const REGISTRATION_PAUSE: Duration = Duration::from_mins(3);
/// The number of failures in a row that starts the lock-out (traffic management). Each further
/// failure doubles its length.
const FAILURES_BEFORE_LOCK: u32 = 3;
const SHORTEST_LOCK: Duration = Duration::from_millis(500);
const LONGEST_LOCK: Duration = Duration::from_mins(10);
/// The distance from the place of registration beyond which ring alerts would miss the modem.
const REGISTERED_RADIUS_KM: f64 = 225.0;
const EARTH_RADIUS_KM: f64 = 6371.0;
const CEP_KM: u32 = 3;

/// The failures that the modem itself reports, with their status codes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    TimedOut = 17,
    LinkLost = 18,
    NoService = 32,
    RadioOff = 34,
    Busy = 35,
    TooSoon = 36,
    LockedOut = 38,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Registration {
    Detached = 0,
    Registered = 2,
    Denied = 3,
}

/// A session that has begun.
#[derive(Clone, Copy, Debug)]
pub(super) struct Call {
    pub kind: SessionKind,
    pub ends: Time,
    fault: Option<Fault>,
}

impl Call {
    pub(super) fn refused(now: Time, kind: SessionKind, fault: Fault) -> Self {
        Self { kind, ends: now, fault: Some(fault) }
    }

    pub(super) fn lose_signal(&mut self) {
        self.fault.get_or_insert(Fault::LinkLost);
    }
}

/// How a session ended.
pub(super) struct Report {
    /// The gateway's session status, or a [`Fault`].
    pub code: u8,
    pub momsn: u16,
    pub received: Option<QueuedMt>,
}

impl Report {
    pub(super) fn is_success(&self) -> bool {
        SessionStatus::from(self.code).is_success()
    }
}

#[derive(Clone, Debug)]
pub(super) struct Radio {
    imei: Imei,
    pub conditions: Conditions,
    pub enabled: bool,
    pub momsn: u16,
    /// The longest that a session may take. Zero is no limit.
    pub session_timeout: Duration,
    pub registration: Registration,
    /// The number of payloads that wait at the gateway, as of the last successful session.
    pub waiting: usize,
    registered_at: Option<Coordinates>,
    next_registration: Time,
    failures: u32,
    locked_until: Time,
    rng: Xoshiro256PlusPlus,
}

impl Radio {
    pub(super) fn new(config: &ModemConfig) -> Self {
        Self {
            imei: config.imei,
            conditions: config.conditions,
            enabled: true,
            momsn: config.momsn,
            session_timeout: Duration::ZERO,
            registration: Registration::Detached,
            waiting: 0,
            registered_at: None,
            next_registration: Time::default(),
            failures: 0,
            locked_until: Time::default(),
            rng: Xoshiro256PlusPlus::seed_from_u64(config.seed ^ config.imei.to_u64()),
        }
    }

    pub(super) fn signal(&self) -> Bars {
        if self.enabled { self.conditions.signal } else { Bars::NONE }
    }

    pub(super) fn has_service(&self) -> bool {
        self.signal() > Bars::NONE
    }

    pub(super) fn locked_for(&self, now: Time) -> Duration {
        self.locked_until.since(now)
    }

    /// Whether the modem is registered, and has moved too far from where it registered.
    pub(super) fn has_left_registered_area(&self) -> bool {
        let places = self.registered_at.zip(self.conditions.position);
        places.is_some_and(|(then, now)| distance_km(then, now) > REGISTERED_RADIUS_KM)
    }

    pub(super) fn dial(&mut self, now: Time, kind: SessionKind) -> Call {
        if !self.enabled {
            return Call::refused(now, kind, Fault::RadioOff);
        } else if now < self.locked_until {
            return Call::refused(now, kind, Fault::LockedOut);
        } else if kind == SessionKind::Register && now < self.next_registration {
            return Call::refused(now, kind, Fault::TooSoon);
        }
        let dropped = self.conditions.signal_loss.draw(&mut self.rng).then_some(Fault::LinkLost);
        let fault = if self.has_service() { dropped } else { Some(Fault::NoService) };
        let (delay, timeout) = (self.conditions.session_delay, self.session_timeout);
        if !timeout.is_zero() && delay > timeout {
            return Call { kind, ends: now + timeout, fault: fault.or(Some(Fault::TimedOut)) };
        }
        Call { kind, ends: now + delay, fault }
    }

    pub(super) fn hang_up(
        &mut self,
        network: &mut Network,
        Call { kind, fault, .. }: Call,
        payload: &[u8],
        code: ShortCode,
    ) -> Report {
        let (now, momsn) = (network.now(), self.momsn);
        let mut trigger =
            Trigger::new(self.imei).momsn(momsn).kind(kind).short_code(code).payload(payload);
        if let Some(coordinates) = self.conditions.position {
            trigger = trigger.location(MoLocation { coordinates, cep_km: CEP_KM });
        }
        let mut run_session =
            |trigger| network.trigger(trigger).expect("no model's buffer is too long");
        if let Some(fault) = fault {
            if fault == Fault::LinkLost {
                run_session(trigger.status(SessionStatus::LINK_LOST));
            }
            if matches!(fault, Fault::LinkLost | Fault::NoService) {
                self.count_failure(now);
            }
            return Report { code: fault as u8, momsn, received: None };
        }
        let outcome = run_session(trigger);
        if outcome.header.status.is_success() {
            self.count_success(now, kind);
            self.waiting = outcome.waiting;
        } else {
            (self.registration, self.registered_at) = (Registration::Denied, None);
            self.count_failure(now);
        }
        Report { code: outcome.header.status.into(), momsn, received: outcome.received }
    }

    fn count_success(&mut self, now: Time, kind: SessionKind) {
        self.momsn = self.momsn.wrapping_add(1);
        self.failures = 0;
        (self.registration, self.registered_at) = match kind.attaches() {
            Some(true) => (Registration::Registered, self.conditions.position),
            _ => (Registration::Detached, None),
        };
        if kind == SessionKind::Register {
            self.next_registration = now + REGISTRATION_PAUSE;
        }
    }

    fn count_failure(&mut self, now: Time) {
        self.failures = self.failures.saturating_add(1);
        if let Some(doublings) = self.failures.checked_sub(FAILURES_BEFORE_LOCK) {
            let lock = SHORTEST_LOCK.saturating_mul(2_u32.saturating_pow(doublings));
            self.locked_until = now + lock.min(LONGEST_LOCK);
        }
    }
}

fn distance_km(a: Coordinates, b: Coordinates) -> f64 {
    let (from, to) = (a.latitude().to_radians(), b.latitude().to_radians());
    let apart = (a.longitude() - b.longitude()).to_radians();
    let cosine = from.sin() * to.sin() + from.cos() * to.cos() * apart.cos();
    EARTH_RADIUS_KM * cosine.clamp(-1.0, 1.0).acos()
}
