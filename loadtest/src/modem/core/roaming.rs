//! Automatic registration: what a modem does when it has moved far from where it registered.

use super::port::Port;
use super::radio::{Call, REGISTRATION_PAUSE, Radio};
use crate::gateway::{Network, SessionKind, ShortCode, Time};

/// The modes of `+SBDAREG`, by their numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Mode {
    #[default]
    Off = 0,
    Automatic = 1,
    Ask = 2,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Roaming {
    pub mode: Mode,
    /// The registration that the modem is making by itself.
    pub call: Option<Call>,
    retry_at: Option<Time>,
    /// Whether the modem has asked the firmware to register after this move.
    asked: bool,
}

impl Roaming {
    pub(super) fn next_due(&self) -> Option<Time> {
        self.call.map(|call| call.ends).or(self.retry_at)
    }

    pub(super) fn advance(&mut self, network: &mut Network, radio: &mut Radio, port: &mut Port) {
        let now = network.now();
        self.retry_at.take_if(|due| *due <= now);
        match self.mode {
            _ if !radio.has_left_registered_area() => self.asked = false,
            Mode::Automatic if self.next_due().is_none() => {
                self.call = Some(radio.dial(now, SessionKind::Register));
            }
            Mode::Ask if !self.asked => {
                self.asked = true;
                port.line("+AREG:0,0");
            }
            _ => {}
        }
        if let Some(call) = self.call.take_if(|call| call.ends <= now) {
            let report = radio.hang_up(network, call, &[], ShortCode::default());
            self.retry_at = (!report.is_success()).then_some(now + REGISTRATION_PAUSE);
            let event = if report.is_success() { 1 } else { 2 };
            port.line(format_args!("+AREG:{event},{}", report.code));
        }
    }
}
