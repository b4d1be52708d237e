//! The modem on virtual time, as firmware sees it.

mod commands;
mod dialogues;
mod sky;

use std::net::Ipv4Addr;
use std::time::Duration;

use burstline_directip::{Imei, MoConfirmation, MoFrame, MoHeader, MtFlags, MtMessage};

use super::*;
use crate::gateway::{Network, NetworkConfig, Time};

const START: Time = Time::from_unix(1_800_000_000);

fn imei() -> Imei {
    "304050607080903".parse().unwrap()
}

/// A payload with every kind of byte, line ends included.
fn payload(len: usize) -> Vec<u8> {
    (0..=u8::MAX).cycle().take(len).collect()
}

fn with_checksum(payload: &[u8]) -> Vec<u8> {
    let sum: u32 = payload.iter().copied().map(u32::from).sum();
    [payload, &sum.to_be_bytes()[2..]].concat()
}

struct Bench {
    network: Network,
    modem: Modem,
}

impl Bench {
    fn new(adjust: impl FnOnce(&mut ModemConfig)) -> Self {
        Self::under(NetworkConfig::default(), adjust)
    }

    fn under(network: NetworkConfig, adjust: impl FnOnce(&mut ModemConfig)) -> Self {
        let mut network = Network::new(network, START).unwrap();
        let mut config = ModemConfig::new(imei());
        adjust(&mut config);
        Self { modem: Modem::new(config, &mut network), network }
    }

    /// Writes bytes to the modem, and returns its immediate output.
    fn write(&mut self, bytes: impl AsRef<[u8]>) -> Vec<u8> {
        self.modem.input(&mut self.network, bytes.as_ref());
        self.modem.take_output()
    }

    /// Advances the time, and returns the lines that the modem sends, joined by `|`.
    fn wait(&mut self, seconds: u64) -> String {
        self.network.advance(self.network.now() + Duration::from_secs(seconds));
        lines(&self.write([]))
    }

    /// Sends a command, waits out its session if it makes one, and checks the lines of the answer.
    #[track_caller]
    fn expect(&mut self, command: &str, answer: &str) {
        let mut said = self.write(format!("{command}\r"));
        if !said.ends_with(b"\n") {
            self.network.advance(self.modem.next_due().expect("an answer or a session"));
            said.extend(self.write([]));
        }
        assert_eq!(lines(&said), format!("{command}|{answer}"));
    }

    fn change(&mut self, change: impl FnOnce(&mut Conditions)) -> String {
        let mut conditions = self.modem.conditions();
        change(&mut conditions);
        self.modem.set_conditions(&mut self.network, conditions);
        self.wait(0)
    }

    fn queue(&mut self, mtmsn: u16, payload: &[u8]) {
        let message = MtMessage::new(mtmsn.into(), imei(), payload);
        let mut frame = Vec::new();
        MtMessage { flags: MtFlags::ASSIGN_MTMSN, ..message }.encode(&mut frame).unwrap();
        self.network.receive_mt(Ipv4Addr::LOCALHOST.into(), &frame, None);
    }

    /// The status, MOMSN, MTMSN and payload of each session that the server has not yet had.
    fn delivered(&mut self) -> Vec<(u8, u16, u16, Vec<u8>)> {
        let (now, gateway) = (self.network.now(), self.network.gateway_mut());
        let next = || {
            let frame = gateway.begin_attempt(now)?.frame;
            gateway.finish_attempt(now, Ok(&MoConfirmation::Success.to_bytes()));
            let message = MoFrame::parse(&frame).unwrap().message();
            let MoHeader { status, momsn, mtmsn, .. } = message.header;
            Some((status.into(), momsn, mtmsn, message.payload.unwrap_or_default().to_vec()))
        };
        std::iter::from_fn(next).collect()
    }
}

fn lines(output: &[u8]) -> String {
    let text = String::from_utf8_lossy(output);
    text.split(['\r', '\n']).filter(|line| !line.is_empty()).collect::<Vec<_>>().join("|")
}
