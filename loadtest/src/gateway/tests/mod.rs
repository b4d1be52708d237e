//! The gateway's rules, on virtual time.

mod destinations;
mod devices;
mod mail;
mod mo;
mod mt;
mod rings;

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use burstline_directip::{Imei, MoConfirmation, MoFrame, MoHeader, MtConfirmation, MtMessage};

use super::*;

/// Midnight UTC.
const START: Time = Time::from_unix(20_000 * 86_400);
const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

fn imei(index: u64) -> Imei {
    Imei::from_u64(300_234_010_000_000 + 10 * index).unwrap()
}

fn at(seconds: u64) -> Time {
    START + Duration::from_secs(seconds)
}

fn network(gateway: GatewayConfig) -> Network {
    Network::new(NetworkConfig { gateway, ..NetworkConfig::default() }, START).unwrap()
}

fn provisioned(list: &str) -> Network {
    let provisioning = Provisioning::from_list(list.as_bytes(), Profile::default()).unwrap();
    network(GatewayConfig { provisioning, ..GatewayConfig::default() })
}

fn encode(message: MtMessage<'_>) -> Vec<u8> {
    let mut frame = Vec::new();
    message.encode(&mut frame).unwrap();
    frame
}

/// Test helpers that act as a client, a server or a device.
impl Network {
    fn confirm(&mut self, frame: &[u8]) -> MtConfirmation {
        MtConfirmation::parse(&self.receive_mt(CLIENT, frame, None).bytes).unwrap()
    }

    fn send(&mut self, message: MtMessage<'_>) -> i16 {
        self.confirm(&encode(message)).status.into()
    }

    fn check_mailbox(&mut self, device: Imei) -> SessionOutcome {
        self.trigger(Trigger::new(device)).unwrap()
    }

    fn queued_ids(&self, device: Imei) -> Vec<u32> {
        self.gateway().mt_queue(device).map(|mt| mt.client_message_id).collect()
    }

    /// Makes the attempt that is due, if one is, and ends it with `reply`.
    fn attempt(&mut self, reply: Result<&[u8], String>) -> Option<Attempt> {
        let now = self.now();
        let attempt = self.gateway_mut().begin_attempt(now)?;
        self.gateway_mut().finish_attempt(now, reply);
        Some(attempt)
    }

    /// Confirms every message that is due.
    fn drain(&mut self) -> Vec<MoHeader> {
        let success = MoConfirmation::Success.to_bytes();
        let attempts = std::iter::from_fn(|| self.attempt(Ok(&success)));
        attempts.map(|attempt| MoFrame::parse(&attempt.frame).unwrap().message().header).collect()
    }

    /// Refuses every connection until `end`, and returns the second of each attempt.
    fn refuse_until(&mut self, end: Time) -> Vec<u64> {
        let mut attempts = Vec::new();
        loop {
            let due = self.gateway().next_attempt().into_iter().chain(self.next_due()).min();
            self.advance(due.map_or(end, |due| due.min(end)));
            if self.now() == end {
                return attempts;
            }
            if self.attempt(Err("refused".to_owned())).is_some() {
                attempts.push(self.now().since(START).as_secs());
            }
        }
    }
}
