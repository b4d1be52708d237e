//! Accepts MT payloads from their three sources: a DirectIP request, a mail, and another device.

use std::net::IpAddr;

use burstline_directip::{ErrorKind, Imei, MtConfirmation, MtMessage, MtStatus};

use super::Gateway;
use super::mo_queue::Outgoing;
use super::mt_queues::{Accepted, Alert};
use crate::gateway::mail::{Attachment, MAX_IMEIS, Notice, Request};
use crate::gateway::{EventKind, MtFault, MtRefusal, Reply, Route, Time};

/// The most bytes of a request that its event keeps.
const KEPT_FRAME: usize = 4096;

impl Gateway {
    /// Handles the bytes that a client at `source` has sent, valid or not, and returns the reply.
    pub fn receive_mt(
        &mut self,
        now: Time,
        source: IpAddr,
        frame: &[u8],
        fault: Option<MtFault>,
    ) -> Reply {
        self.advance(now);
        let verdict = match fault {
            Some(MtFault::Status(status)) => Err(status),
            Some(MtFault::Discard) => Err(MtStatus::RESOURCES_UNAVAILABLE),
            _ => self.submit(now, source, frame),
        };
        let accepted = verdict.unwrap_or_else(Accepted::without_effect);
        let Accepted { status, auto_id, .. } = accepted;
        let confirmation = MtConfirmation { auto_id, ..MtConfirmation::refusing(frame, status) };

        let imei = confirmation.imei.to_imei();
        let received = EventKind::MtReceived {
            frame: frame[..frame.len().min(KEPT_FRAME)].to_vec(),
            client_message_id: confirmation.client_message_id,
            status,
            fault,
        };
        self.events.record(now, imei, received);
        if let Some(imei) = imei {
            self.report(now, imei, accepted);
        }
        Reply::new(confirmation, fault)
    }

    /// Queues each attachment of a mail for each IMEI in its subject, and sends its sender a
    /// notice for each pair, by [`Route::Mail`]. A mail with no sender is dropped.
    pub fn receive_mail(&mut self, now: Time, mail: &[u8]) {
        self.advance(now);
        let Some(Request { sender, units, attachments }) = Request::parse(mail) else {
            return self.events.record(now, None, EventKind::MailDropped);
        };
        let too_many = units.len() > MAX_IMEIS;
        for unit in each_or_none(&units).take(MAX_IMEIS + 1) {
            let imei = match unit {
                None => Err(MtRefusal::NoImei),
                Some(word) => word.parse::<Imei>().map_err(|_| MtRefusal::InvalidImei),
            };
            let target = if too_many { Err(MtRefusal::TooManyImeis) } else { imei };
            let imei = imei.ok();
            for attachment in each_or_none(&attachments) {
                let (from, name) = (sender.clone(), attachment.map(|file| file.name.clone()));
                self.events.record(now, imei, EventKind::MailReceived { from, attachment: name });
                let payload = attachment.map_or(Err(MtRefusal::NoAttachment), Attachment::checked);
                let verdict = target.and_then(|imei| self.enqueue(now, imei, payload?));
                if let Err(reason) = verdict {
                    self.events.record(now, imei, EventKind::MtRefused(reason));
                }
                let notice = Notice { unit: unit.map(String::as_str), attachment, verdict };
                let bytes = self.composer.notice(now, &sender, notice);
                let recipient = Some(sender.clone());
                let outgoing = Outgoing { imei, momsn: None, bytes, confirm: true, recipient };
                self.enqueue_outgoing(now, Route::Mail, outgoing);
            }
        }
    }

    /// Whether MT messages are taken from this address.
    pub(in crate::gateway) fn admits(&self, source: IpAddr) -> bool {
        let is_source = |allowed: &IpAddr| allowed.to_canonical() == source.to_canonical();
        self.mt_sources.as_ref().is_none_or(|allowed| allowed.iter().any(is_source))
    }

    fn submit(&mut self, now: Time, source: IpAddr, frame: &[u8]) -> Result<Accepted, MtStatus> {
        if !self.admits(source) {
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

    /// Queues a payload that came with no flags. Returns its MTMSN and its position in the queue.
    pub(super) fn enqueue(
        &mut self,
        now: Time,
        imei: Imei,
        payload: &[u8],
    ) -> Result<(u16, usize), MtRefusal> {
        let profile = self.provisioning.profile(imei).ok_or(MtRefusal::NotProvisioned)?;
        if payload.is_empty() {
            return Err(MtRefusal::Empty);
        } else if payload.len() > profile.max_mt_payload {
            return Err(MtRefusal::TooLarge { max: profile.max_mt_payload });
        }
        let accepted = self.mt.submit(now, &MtMessage::new(0, imei, payload), profile);
        let accepted = accepted.map_err(|status| match status {
            MtStatus::QUEUE_FULL => MtRefusal::QueueFull,
            _ => MtRefusal::NoRoom,
        })?;
        self.report(now, imei, accepted);
        // A payload with no priority is the last in the queue.
        let (place, last) = (1..).zip(self.mt.queue(imei)).last().ok_or(MtRefusal::NoRoom)?;
        Ok((last.mtmsn, place))
    }

    fn report(&mut self, now: Time, imei: Imei, accepted: Accepted) {
        for event in accepted.effects {
            self.events.record(now, imei, event);
        }
        match accepted.alert {
            Some(Alert::AskedFor) => self.rings.ring(now, imei, &mut self.events),
            Some(Alert::NewPayload) => self.rings.announce(now, imei, &mut self.events),
            None => {}
        }
    }
}

/// Yields each item, or one `None` if there are none. A mail with no IMEI or no attachment then
/// gets a notice too.
fn each_or_none<T>(items: &[T]) -> impl Iterator<Item = Option<&T>> {
    items.iter().map(Some).chain(items.is_empty().then_some(None))
}
