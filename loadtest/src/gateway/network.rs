//! A gateway and its devices on one virtual clock. No I/O.
//!
//! Invariant: however far one call moves the clock, what falls due on the way happens in order,
//! each at its own time. Only attempts are left to the caller, who has the server.

use std::net::IpAddr;

use super::devices::Devices;
use super::{
    Answering, Gateway, GatewayConfig, MtFault, Reply, SessionOutcome, Time, Trigger, TriggerError,
};
use crate::fleet::{Fleet, FleetConfig, FleetError, Session};

/// Describes a [`Network`].
#[derive(Clone, Debug, Default)]
pub struct NetworkConfig {
    /// Default: the specified behaviour, for every IMEI.
    pub gateway: GatewayConfig,
    /// Devices that report by themselves. Default none.
    pub fleet: Option<FleetConfig>,
    /// Who answers a ring alert, and then calls until its queue is empty. Default: the fleet.
    pub answering: Answering,
}

/// A [`Gateway`], the devices that call it, and the time.
#[derive(Clone, Debug)]
pub struct Network {
    gateway: Gateway,
    devices: Devices,
    now: Time,
    session_time: Option<Time>,
}

impl Network {
    /// A network whose clock stands at `start`.
    pub fn new(config: NetworkConfig, start: Time) -> Result<Self, FleetError> {
        let fleet = config.fleet.map(Fleet::new).transpose()?;
        Ok(Self {
            gateway: Gateway::new(config.gateway),
            devices: Devices::new(fleet, config.answering, start),
            now: start,
            session_time: None,
        })
    }

    /// Where the clock stands.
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

    /// Has sessions carry this time until the next call, in place of the virtual one.
    pub(super) fn stamp_sessions(&mut self, time: Time) {
        self.session_time = Some(time);
    }

    /// When a device next calls in or a message may expire.
    pub fn next_due(&self) -> Option<Time> {
        self.devices.next_due().into_iter().chain(self.gateway.next_expiry()).min()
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
        if let Some(session) = self.devices.take_due(self.now, self.session_time()) {
            self.hold(session);
        }
        due.is_some()
    }

    /// Has one device make a session now.
    pub fn trigger(&mut self, trigger: Trigger) -> Result<SessionOutcome, TriggerError> {
        trigger.check()?;
        let session = self.devices.triggered(trigger, self.session_time());
        Ok(self.hold(session))
    }

    /// [`Gateway::receive_mt`], with any ring alert passed on to its device.
    pub fn receive_mt(&mut self, source: IpAddr, frame: &[u8], fault: Option<MtFault>) -> Reply {
        let outcome = self.gateway.receive_mt(self.now, source, frame, fault);
        if let Some(imei) = outcome.rung {
            self.devices.alert(self.now, imei);
        }
        outcome.reply
    }

    fn hold(&mut self, session: Session) -> SessionOutcome {
        let outcome = self.gateway.session(self.now, session);
        // Only after progress, or a payload that is too large would keep the device calling.
        if outcome.received.is_some() && outcome.waiting > 0 {
            self.devices.alert(self.now, outcome.header.imei);
        }
        outcome
    }

    fn session_time(&self) -> u32 {
        self.session_time.unwrap_or(self.now).on_wire()
    }
}
