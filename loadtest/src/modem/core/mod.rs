//! The modem's logic. It takes bytes from the firmware, answers with bytes, and makes sessions on a
//! network.
//!
//! Invariants: every command line gets exactly one final result. The modem sends nothing
//! unsolicited between a command and that result. Every input buffer has a limit.

mod basics;
mod command;
mod port;
mod radio;
mod roaming;
mod sbd;

use std::collections::VecDeque;

use self::command::{Command, Invalid};
use self::port::{Port, Settings};
use self::radio::{Call, Radio};
use self::roaming::Roaming;
use self::sbd::{Received, Upload, Written};
use super::{Bars, Conditions, ModemConfig};
use crate::gateway::{Network, Profile, ShortCode, Time};

/// The longest command line. It has room for `AT+SBDWT=` and its longest text.
const MAX_LINE: usize = 160;
/// The most input bytes that are kept during a session. The rest is lost, as in a UART.
const MAX_UNREAD: usize = 4096;
const BACKSPACE: u8 = 8;

/// A modem with no I/O. Pass every method the network that the modem was created with.
#[derive(Clone, Debug)]
pub struct Modem {
    config: ModemConfig,
    state: State,
    unread: VecDeque<u8>,
    /// The command line so far, cut off one byte past its limit.
    line: Vec<u8>,
    /// The remaining commands of the line that is being run.
    commands: VecDeque<Command>,
    port: Port,
    profiles: [Settings; 2],
    /// The values that `+CIEV` last reported for signal, service and antenna.
    indicated: [Option<u8>; 3],
    radio: Radio,
    roaming: Roaming,
    outbox: Vec<u8>,
    inbox: Option<Received>,
    short_code: ShortCode,
    /// The time of the unanswered ring alert, if there is one.
    ring_alert: Option<Time>,
}

#[derive(Clone, Debug)]
enum State {
    Idle,
    Uploading(Upload),
    Calling(Call),
}

impl Modem {
    /// Switches a modem on. If it is provisioned, the gateway learns its model's limit and counts
    /// it as detached.
    pub fn new(config: ModemConfig, network: &mut Network) -> Self {
        network.attach_modem(config.imei);
        if let Some(profile) = network.gateway().profile(config.imei).cloned() {
            let max_mt_payload = profile.max_mt_payload.min(config.model.max_mt_payload());
            let profile = Profile { attached: false, max_mt_payload, ..profile };
            network.gateway_mut().provision(config.imei, profile);
        }
        let settings = Settings::factory(config.ring_indication);
        Self {
            state: State::Idle,
            unread: VecDeque::new(),
            line: Vec::new(),
            commands: VecDeque::new(),
            port: Port { settings, output: Vec::new() },
            profiles: [settings; 2],
            indicated: [None; 3],
            radio: Radio::new(&config),
            roaming: Roaming::default(),
            outbox: Vec::new(),
            inbox: None,
            short_code: ShortCode::default(),
            ring_alert: None,
            config,
        }
    }

    /// Takes bytes from the firmware. Those that come during a session wait for its end.
    pub fn input(&mut self, network: &mut Network, bytes: &[u8]) {
        self.advance(network);
        for chunk in bytes.chunks(MAX_UNREAD) {
            self.unread.extend(chunk.iter().take(MAX_UNREAD - self.unread.len()));
            self.advance(network);
        }
    }

    /// Does what is due at the network's time. Call it after the network has moved on or has been
    /// sent a message.
    pub fn advance(&mut self, network: &mut Network) {
        loop {
            let now = network.now();
            match self.state {
                State::Calling(call) if call.ends > now => return,
                State::Calling(call) => {
                    self.end_call(network, call);
                    self.resume(now);
                    continue;
                }
                State::Uploading(Upload { deadline, .. }) if deadline <= now => {
                    self.end_upload(now, Written::TimedOut);
                    continue;
                }
                State::Uploading(_) => {}
                State::Idle => self.send_unsolicited(network),
            }
            let Some(byte) = self.unread.pop_front() else { return };
            if matches!(self.state, State::Idle) {
                self.receive_command_byte(now, byte);
            } else if let Some(written) = self.upload(byte) {
                self.end_upload(now, written);
            }
        }
    }

    /// When [`advance`](Self::advance) next has something to do, not counting ring alerts.
    pub fn next_due(&self) -> Option<Time> {
        match &self.state {
            State::Idle => self.roaming.next_due(),
            State::Uploading(upload) => Some(upload.deadline),
            State::Calling(call) => Some(call.ends),
        }
    }

    /// Removes and returns the bytes for the firmware.
    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.port.output)
    }

    /// The current conditions.
    pub fn conditions(&self) -> Conditions {
        self.radio.conditions
    }

    /// Changes the conditions. If the signal falls to 0, a session in progress fails.
    pub fn set_conditions(&mut self, network: &mut Network, conditions: Conditions) {
        self.advance(network);
        self.radio.conditions = conditions;
        if conditions.signal == Bars::NONE {
            self.roaming.call.iter_mut().for_each(Call::lose_signal);
            if let State::Calling(call) = &mut self.state {
                call.lose_signal();
            }
        }
        self.advance(network);
    }

    /// Sends unsolicited results: indicators, automatic registration reports and ring alerts.
    fn send_unsolicited(&mut self, network: &mut Network) {
        self.indicate();
        self.roaming.advance(network, &mut self.radio, &mut self.port);
        if network.take_ring(self.config.imei) && self.radio.has_service() {
            self.ring_alert = Some(network.now());
            if self.port.settings.ring_indication {
                self.port.result("SBDRING", self.config.ring_code);
            }
        }
    }

    fn receive_command_byte(&mut self, now: Time, byte: u8) {
        self.port.echo(byte);
        match byte {
            b'\r' => {
                // This line feed came before any READY, so it is not the first byte of a message.
                self.unread.pop_front_if(|next| *next == b'\n');
                self.run_command_line(now);
            }
            b'\n' if self.line.is_empty() => {}
            BACKSPACE if self.line.len() <= MAX_LINE => _ = self.line.pop(),
            _ => self.line.extend((self.line.len() <= MAX_LINE).then_some(byte)),
        }
    }

    fn run_command_line(&mut self, now: Time) {
        let line = std::mem::take(&mut self.line);
        match command::after_prefix(&line).map(command::parse) {
            None => {}
            Some(Ok(commands)) if line.len() <= MAX_LINE => {
                self.commands = commands;
                self.resume(now);
            }
            Some(_) => self.port.error(),
        }
    }

    fn end_upload(&mut self, now: Time, written: Written) {
        self.port.line(written as u8);
        self.resume(now);
    }

    /// Runs commands until one fails, one takes time, or none is left.
    fn resume(&mut self, now: Time) {
        self.state = State::Idle;
        while let Some(Command { name, argument }) = self.commands.pop_front() {
            let outcome = match name.strip_prefix("+SBD") {
                Some(name) => self.run_sbd(now, name, &argument),
                None => self.run_basic(now, &name, &argument),
            };
            if outcome == Err(Invalid) {
                self.commands.clear();
                return self.port.error();
            } else if !matches!(self.state, State::Idle) {
                return;
            }
        }
        self.port.ok();
    }
}
