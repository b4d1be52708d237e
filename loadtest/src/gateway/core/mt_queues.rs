//! The MT queues of all devices: what a request does to them, and the daily sweep.
//!
//! A request is checked before it is carried out, so a refused one changes nothing.

use std::collections::BTreeMap;
use std::time::Duration;

use burstline_directip::{Imei, MtFlags, MtMessage, MtStatus};

use super::GatewayConfig;
use super::mailbox::{Mailbox, QueuedMt};
use crate::gateway::{EventKind, MtLoss, Profile, Time};

/// The most mailboxes. An empty mailbox stays, to keep its MTMSN, so this limits the memory that
/// invented IMEIs can use.
const MAX_MAILBOXES: usize = 1_000_000;

const DAY: u64 = 24 * 60 * 60;
/// The time of the daily sweep, in seconds after midnight: 00:06:14 UTC.
const SWEEP_TIME_OF_DAY: u64 = 6 * 60 + 14;

/// The effects of an accepted request.
pub(super) struct Accepted {
    pub status: MtStatus,
    pub auto_id: u32,
    pub effects: Vec<EventKind>,
    pub alert: Option<Alert>,
}

/// The reason for a ring alert.
pub(super) enum Alert {
    AskedFor,
    NewPayload,
}

impl Accepted {
    pub(super) fn without_effect(status: MtStatus) -> Self {
        Self { status, auto_id: 0, effects: Vec::new(), alert: None }
    }
}

#[derive(Clone, Debug)]
pub(super) struct MtQueues {
    capacity: usize,
    lifetime: Option<Duration>,
    /// The devices' mailboxes. The map is ordered, so that a sweep's events have the same order on
    /// every run.
    mailboxes: BTreeMap<Imei, Mailbox>,
    /// The number of payloads in all mailboxes.
    len: usize,
    last_auto_id: u32,
    last_sweep: Time,
}

impl MtQueues {
    pub(super) fn new(config: &GatewayConfig) -> Self {
        Self {
            capacity: config.mt_capacity,
            lifetime: config.mt_lifetime,
            mailboxes: BTreeMap::new(),
            len: 0,
            last_auto_id: 0,
            last_sweep: Time::default(),
        }
    }

    pub(super) fn queue(&self, imei: Imei) -> impl Iterator<Item = &QueuedMt> {
        self.mailboxes.get(&imei).into_iter().flat_map(Mailbox::queue)
    }

    pub(super) fn pop(&mut self, imei: Imei) -> Option<QueuedMt> {
        self.mailboxes.get_mut(&imei)?.pop().inspect(|_| self.len -= 1)
    }

    pub(super) fn is_attached(&self, imei: Imei, profile: &Profile) -> bool {
        self.mailboxes.get(&imei).and_then(|mailbox| mailbox.attached).unwrap_or(profile.attached)
    }

    pub(super) fn set_attached(&mut self, imei: Imei, attached: bool) {
        self.mailboxes.entry(imei).or_default().attached = Some(attached);
    }

    /// Carries out a message that has passed [`MtMessage::check`], or refuses it.
    pub(super) fn submit(
        &mut self,
        now: Time,
        message: &MtMessage<'_>,
        profile: &Profile,
    ) -> Result<Accepted, MtStatus> {
        self.check_message(message, profile)?;
        let mailbox = self.mailboxes.entry(message.imei).or_default();
        let len_elsewhere = self.len - mailbox.queue().len();
        let mut accepted = Accepted::without_effect(MtStatus::NO_PAYLOAD);
        let effects = &mut accepted.effects;

        if message.flags.contains(MtFlags::UPDATE_LOCATION) {
            mailbox.attached = Some(true);
            effects.push(EventKind::Located);
        }
        if message.flags.contains(MtFlags::FLUSH) {
            effects.extend(mailbox.take_all().into_iter().map(dropped(MtLoss::Flushed)));
        }
        if let Some(payload) = message.payload {
            effects.extend(mailbox.make_room().map(dropped(MtLoss::Bumped)));
            self.last_auto_id = self.last_auto_id.checked_add(1).unwrap_or(1);
            let index = mailbox.insert(now, message, payload, self.last_auto_id);
            effects.push(EventKind::MtQueued(mailbox.queue()[index].clone()));
            accepted.status = MtStatus::queued(index as u8 + 1);
            accepted.auto_id = self.last_auto_id;
        }
        let can_ring = profile.ring_alerts && mailbox.attached.unwrap_or(profile.attached);
        if message.flags.intersects(MtFlags::RING | MtFlags::FORCE_RING) {
            accepted.alert = Some(Alert::AskedFor);
        } else if message.payload.is_some() && can_ring {
            accepted.alert = Some(Alert::NewPayload);
        }
        self.len = len_elsewhere + mailbox.queue().len();
        Ok(accepted)
    }

    fn check_message(&self, message: &MtMessage<'_>, profile: &Profile) -> Result<(), MtStatus> {
        let flags = message.flags;
        let mailbox = self.mailboxes.get(&message.imei);
        if flags.contains(MtFlags::RING) && !flags.contains(MtFlags::FORCE_RING) {
            let located = flags.contains(MtFlags::UPDATE_LOCATION);
            if !profile.ring_alerts {
                return Err(MtStatus::RING_DISABLED);
            } else if !located && !self.is_attached(message.imei, profile) {
                return Err(MtStatus::NOT_ATTACHED);
            }
        }
        if message.payload.is_some() {
            if mailbox.is_some_and(|mailbox| !mailbox.has_room_for(message)) {
                return Err(MtStatus::QUEUE_FULL);
            } else if self.len >= self.capacity {
                return Err(MtStatus::RESOURCES_UNAVAILABLE);
            }
        }
        if mailbox.is_none() && self.mailboxes.len() >= MAX_MAILBOXES {
            return Err(MtStatus::RESOURCES_UNAVAILABLE);
        }
        Ok(())
    }

    /// The time of the next sweep, if it could remove anything.
    pub(super) fn next_sweep(&self) -> Option<Time> {
        (self.lifetime.is_some() && self.len > 0)
            .then(|| self.last_sweep + Duration::from_secs(DAY))
    }

    /// Runs the latest sweep that is due. That also removes everything that skipped sweeps would
    /// have removed.
    pub(super) fn sweep(&mut self, now: Time, mut report: impl FnMut(Imei, EventKind)) {
        let day = now.unix().saturating_sub(SWEEP_TIME_OF_DAY) / DAY;
        let sweep = Time::from_unix(day * DAY + SWEEP_TIME_OF_DAY);
        let Some(lifetime) = self.lifetime.filter(|_| sweep > self.last_sweep) else { return };
        self.last_sweep = sweep;
        for (&imei, mailbox) in &mut self.mailboxes {
            if mailbox.queue().iter().any(|mt| sweep.since(mt.queued_at) > lifetime) {
                self.len -= mailbox.queue().len();
                let expired = mailbox.take_all().into_iter().map(dropped(MtLoss::Expired));
                expired.for_each(|event| report(imei, event));
            }
        }
    }
}

fn dropped(reason: MtLoss) -> impl Fn(QueuedMt) -> EventKind {
    move |mt| EventKind::MtDropped { mt, reason }
}
