//! A gateway and its devices on one virtual clock. No I/O.
//!
//! Invariant: however far one call moves the clock, everything that becomes due happens in order,
//! each at its own time. Only delivery attempts are left to the caller, which can reach the server.

use std::collections::BTreeMap;
use std::net::IpAddr;

use burstline_directip::Imei;

use super::devices::Devices;
use super::{
    Answering, Gateway, GatewayConfig, MtFault, Reply, SessionKind, SessionOutcome, ShortCode,
    Time, Trigger, TriggerError,
};
use crate::fleet::{Fleet, FleetConfig, FleetError, Session};

/// The settings of a [`Network`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct NetworkConfig {
    /// The gateway's settings. Default: the specified behaviour, for every IMEI.
    pub gateway: GatewayConfig,
    /// Devices that report by themselves. Default none.
    pub fleet: Option<FleetConfig>,
    /// The devices that answer a ring alert, and then make sessions until their queue is empty.
    /// Default: the fleet.
    pub answering: Answering,
}

/// A [`Gateway`], its devices, and their virtual clock.
#[derive(Clone, Debug)]
pub struct Network {
    gateway: Gateway,
    devices: Devices,
    /// The devices that have a virtual modem, and whether each has a ring alert that its modem has
    /// not yet taken.
    modems: BTreeMap<Imei, bool>,
    now: Time,
    session_time: Option<Time>,
}

impl Network {
    /// Creates a network whose clock starts at `start`.
    pub fn new(config: NetworkConfig, start: Time) -> Result<Self, FleetError> {
        let fleet = config.fleet.map(Fleet::new).transpose()?;
        Ok(Self {
            gateway: Gateway::new(config.gateway),
            devices: Devices::new(fleet, config.answering, start),
            modems: BTreeMap::new(),
            now: start,
            session_time: None,
        })
    }

    /// The current virtual time.
    pub fn now(&self) -> Time {
        self.now
    }

    /// The gateway.
    pub fn gateway(&self) -> &Gateway {
        &self.gateway
    }

    /// The gateway, for making attempts at [`now`](Self::now).
    pub fn gateway_mut(&mut self) -> &mut Gateway {
        &mut self.gateway
    }

    /// The devices that report by themselves.
    pub fn fleet(&self) -> Option<&Fleet> {
        self.devices.fleet()
    }

    /// Makes sessions and mails carry this time instead of the virtual one, until the next call.
    pub(super) fn stamp_sessions(&mut self, time: Time) {
        self.session_time = Some(time);
        self.gateway.stamp_mails(time);
    }

    /// The next time at which a device makes a session or the gateway has work to do.
    pub fn next_due(&self) -> Option<Time> {
        self.devices.next_due().into_iter().chain(self.gateway.next_due()).min()
    }

    /// Moves the clock to `until`, unless it is past that.
    pub fn advance(&mut self, until: Time) {
        while self.step(until) {}
    }

    /// Moves the clock to the next thing due and does it. If nothing is due by `until`, moves the
    /// clock there and returns `false`.
    pub fn step(&mut self, until: Time) -> bool {
        let due = self.next_due().filter(|due| *due <= until);
        self.now = self.now.max(due.unwrap_or(until));
        self.gateway.advance(self.now);
        self.forward_ring_alerts();
        if let Some((session, kind)) = self.devices.take_due(self.now, self.session_time()) {
            self.run_session(session, kind, ShortCode::default());
        }
        due.is_some()
    }

    /// Has one device make a session now.
    pub fn trigger(&mut self, trigger: Trigger) -> Result<SessionOutcome, TriggerError> {
        trigger.check()?;
        let (kind, code) = (trigger.kind, trigger.code);
        let session = self.devices.triggered(trigger, self.session_time());
        Ok(self.run_session(session, kind, code))
    }

    /// [`Gateway::receive_mt`], with any ring alert passed on to its device.
    pub fn receive_mt(&mut self, source: IpAddr, frame: &[u8], fault: Option<MtFault>) -> Reply {
        let reply = self.gateway.receive_mt(self.now, source, frame, fault);
        self.forward_ring_alerts();
        reply
    }

    /// [`Gateway::receive_mail`], with any ring alerts passed on to their devices.
    pub fn receive_mail(&mut self, mail: &[u8]) {
        self.gateway.receive_mail(self.now, mail);
        self.forward_ring_alerts();
    }

    /// Connects a modem, which then handles this device's ring alerts.
    pub(crate) fn attach_modem(&mut self, imei: Imei) {
        self.modems.insert(imei, false);
    }

    /// Whether a modem's device has had a ring alert since the last call.
    pub(crate) fn take_ring(&mut self, imei: Imei) -> bool {
        self.modems.get_mut(&imei).is_some_and(std::mem::take)
    }

    fn forward_ring_alerts(&mut self) {
        for imei in self.gateway.take_rings() {
            match self.modems.get_mut(&imei) {
                Some(alerted) => *alerted = true,
                None => self.devices.alert(self.now, imei),
            }
        }
    }

    fn run_session(
        &mut self,
        session: Session,
        kind: SessionKind,
        code: ShortCode,
    ) -> SessionOutcome {
        let outcome = self.gateway.session(self.now, session, kind, code);
        self.forward_ring_alerts();
        let imei = outcome.header.imei;
        // Only after a delivery, or a payload that is too large would cause endless sessions.
        if outcome.received.is_some() && outcome.waiting > 0 && !self.modems.contains_key(&imei) {
            self.devices.alert(self.now, imei);
        }
        outcome
    }

    fn session_time(&self) -> u32 {
        self.session_time.unwrap_or(self.now).on_wire()
    }
}
