//! The `+SBD` commands: the two buffers, and the start and the report of a session.

use std::time::Duration;

use burstline_directip::SessionStatus;

use super::command::Argument::{self, Absent, Read, Test, Value};
use super::command::Invalid;
use super::radio::{Call, Fault, Report};
use super::roaming::Mode;
use super::{Modem, State};
use crate::gateway::{Network, SessionKind, ShortCode, Time};

/// The most that `+SBDWT=` takes on its line.
const MAX_INLINE_TEXT: usize = 120;
const WRITE_TIME: Duration = Duration::from_secs(60);

/// The message in the receive buffer.
#[derive(Clone, Debug)]
pub(super) struct Received {
    mtmsn: u16,
    payload: Vec<u8>,
}

/// A message that the firmware is writing to the send buffer, after `READY`.
#[derive(Clone, Debug)]
pub(super) struct Upload {
    /// The length of a binary message. Text ends at a carriage return.
    len: Option<usize>,
    bytes: Vec<u8>,
    pub deadline: Time,
}

/// The answers to an [`Upload`], by their codes.
#[derive(Clone, Copy)]
pub(super) enum Written {
    Stored = 0,
    TimedOut = 1,
    BadChecksum = 2,
    BadSize = 3,
}

impl Modem {
    /// Runs a `+SBD` command. `name` is the part after `+SBD`.
    pub(super) fn run_sbd(
        &mut self,
        now: Time,
        name: &str,
        argument: &Argument,
    ) -> Result<(), Invalid> {
        let port = &mut self.port;
        match (name, argument) {
            ("WB", Value(_)) => match argument.number(0..=u32::MAX)? as usize {
                len if (1..=self.config.model.max_mo_payload()).contains(&len) => {
                    self.start_upload(now, Some(len));
                }
                _ => port.line(Written::BadSize as u8),
            },
            ("WT", Absent) => self.start_upload(now, None),
            ("WT", Value(text)) if text.len() <= MAX_INLINE_TEXT => self.outbox.clone_from(text),
            ("RB", Absent) => {
                let payload = self.inbox.as_ref().map_or(&[][..], |mt| &mt.payload);
                let len = (payload.len() as u16).to_be_bytes();
                port.output.extend([&len, payload, &checksum(payload)].concat());
            }
            ("RT", Absent) => {
                port.line("+SBDRT:");
                port.output.extend(self.inbox.iter().flat_map(|mt| &mt.payload));
            }
            ("TC", Absent) => {
                let size = self.outbox.len();
                self.inbox =
                    (size > 0).then(|| Received { mtmsn: 0, payload: self.outbox.clone() });
                port.line(format_args!("SBDTC: Outbound SBD copied to Inbound SBD: size = {size}"));
            }
            ("D", Value(_)) => {
                let which = argument.number(0..=2)?;
                if which != 1 {
                    (self.outbox, self.short_code) = Default::default();
                }
                self.inbox.take_if(|_| which != 0);
                port.line(0);
            }
            ("C", Absent) => {
                self.radio.momsn = 0;
                port.line(0);
            }
            ("S" | "SX", Absent) => self.report_buffers(name == "SX"),

            ("I", Absent) => self.call(now, SessionKind::Detaching),
            ("DET", Absent) => self.call(now, SessionKind::Detach),
            ("REG", Read) => port.line(format_args!("+SBDREG:{}", self.radio.registration as u8)),
            ("IX" | "IXA" | "REG", _) => {
                // The gateway makes no use of a position that a device gives.
                argument.check_location()?;
                let kind = match name {
                    "IX" => SessionKind::Attaching,
                    "IXA" => SessionKind::Answering,
                    _ => SessionKind::Register,
                };
                self.call(now, kind);
            }

            ("DSC", Read) => port.line(format_args!("+SBDDSC:{}", self.short_code.0)),
            ("DSC", Value(_)) => {
                let code = u8::try_from(argument.number(0..=u32::MAX)?);
                self.short_code = code.map_or(self.short_code, ShortCode);
                port.line(u8::from(code.is_err()));
            }
            ("MTA", Test) => port.line("+SBDMTA:(0-1)"),
            ("MTA", Read) => {
                port.line(format_args!("+SBDMTA:{}", u8::from(port.settings.ring_indication)));
            }
            ("MTA", Value(_)) => port.settings.ring_indication = argument.flag()?,
            ("AREG", Test) => port.line("+SBDAREG:(0-2)"),
            ("AREG", Read) => port.line(format_args!("+SBDAREG:{}", self.roaming.mode as u8)),
            ("AREG", Value(_)) => {
                let modes = [Mode::Off, Mode::Automatic, Mode::Ask];
                self.roaming.mode = modes[argument.number(0..=2)? as usize];
            }
            ("ST", Read | Absent) => {
                port.line(format_args!("+SBDST:{}", self.radio.session_timeout.as_secs()));
            }
            ("ST", Value(_)) => {
                let seconds = argument.number(0..=u32::MAX)?;
                self.radio.session_timeout = Duration::from_secs(seconds.into());
            }
            ("GW", Absent) => port.line("+SBDGW:Non-EMSS"),
            ("LOE", Absent) => {
                let seconds = self.radio.locked_for(now).as_millis().div_ceil(1000);
                port.line(format_args!("+SBDLOE:0,{seconds}"));
            }
            _ => return Err(Invalid),
        }
        Ok(())
    }

    fn report_buffers(&mut self, extended: bool) {
        let (has_mo, has_mt) = (u8::from(!self.outbox.is_empty()), u8::from(self.inbox.is_some()));
        let mtmsn = self.inbox.as_ref().map_or(-1, |mt| i32::from(mt.mtmsn));
        let buffers = format!("{has_mo}, {}, {has_mt}, {mtmsn}", self.radio.momsn);
        if extended {
            let (ring_alert, waiting) = (u8::from(self.ring_alert.is_some()), self.radio.waiting);
            self.port.line(format_args!("+SBDSX: {buffers}, {ring_alert}, {waiting}"));
        } else {
            self.port.line(format_args!("+SBDS: {buffers}"));
        }
    }

    fn start_upload(&mut self, now: Time, len: Option<usize>) {
        self.port.line("READY");
        self.state =
            State::Uploading(Upload { len, bytes: Vec::new(), deadline: now + WRITE_TIME });
    }

    /// Takes one byte, and gives the answer if it is the last. Only text is echoed.
    pub(super) fn upload(&mut self, byte: u8) -> Option<Written> {
        let State::Uploading(Upload { len, bytes, .. }) = &mut self.state else { return None };
        let max = self.config.model.max_mo_payload();
        if let Some(len) = *len {
            bytes.push(byte);
            if bytes.len() < len + 2 {
                return None;
            } else if bytes.split_off(len) != checksum(bytes) {
                return Some(Written::BadChecksum);
            }
        } else {
            self.port.echo(byte);
            if byte != b'\r' {
                bytes.extend((bytes.len() <= max).then_some(byte));
                return None;
            } else if !(1..=max).contains(&bytes.len()) {
                return Some(Written::BadSize);
            }
        }
        self.outbox = std::mem::take(bytes);
        Some(Written::Stored)
    }

    fn call(&mut self, now: Time, kind: SessionKind) {
        self.inbox.take_if(|_| kind.carries_messages());
        self.state = State::Calling(match self.roaming.call {
            Some(_) => Call::refused(now, kind, Fault::Busy),
            None => self.radio.dial(now, kind),
        });
    }

    pub(super) fn end_call(&mut self, network: &mut Network, call: Call) {
        let report = self.radio.hang_up(network, call, &self.outbox, self.short_code);
        if report.is_success() && call.kind.carries_messages() {
            // This session has answered any alert that came before or during it.
            network.take_ring(self.config.imei);
            self.ring_alert = None;
        }
        self.port.line(self.describe(call.kind, &report));
        if let Some(mt) = report.received {
            self.inbox = Some(Received { mtmsn: mt.mtmsn, payload: mt.payload });
        }
    }

    fn describe(&self, kind: SessionKind, report: &Report) -> String {
        let (Report { code, momsn, received }, succeeded) = (report, report.is_success());
        let waiting = if succeeded { self.radio.waiting } else { 0 };
        let mt = |no_mtmsn: i32| match received {
            Some(mt) => format!("1, {}, {}, {waiting}", mt.mtmsn, mt.payload.len()),
            None if succeeded && *code != u8::from(SessionStatus::MT_TOO_LARGE) => {
                format!("0, {no_mtmsn}, 0, {waiting}")
            }
            None => format!("2, {no_mtmsn}, 0, {waiting}"),
        };
        match kind {
            SessionKind::Register => format!("+SBDREG:{},{code}", self.radio.registration as u8),
            SessionKind::Detach => format!("+SBDDET:{},{code}", u8::from(!succeeded)),
            SessionKind::Detaching => {
                let sent = if succeeded { u8::from(!self.outbox.is_empty()) } else { 2 };
                format!("+SBDI: {sent}, {momsn}, {}", mt(-1))
            }
            _ => format!("+SBDIX: {code}, {momsn}, {}", mt(0)),
        }
    }
}

fn checksum(payload: &[u8]) -> [u8; 2] {
    payload.iter().fold(0_u16, |sum, byte| sum.wrapping_add((*byte).into())).to_be_bytes()
}
