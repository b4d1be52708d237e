//! Ring alerts: a device gets one immediately for a new payload, and one more if it does not
//! answer.
//!
//! Invariant: a device has at most one second alert pending.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use burstline_directip::Imei;

use super::GatewayConfig;
use crate::gateway::{EventKind, Events, Time};

#[derive(Clone, Debug)]
pub(super) struct Rings {
    repeat_after: Duration,
    quiet_time: Duration,
    last_payload: BTreeMap<Imei, Time>,
    pending: BTreeMap<Imei, Time>,
    /// Second alerts in order of time. Those that are not in `pending` were cancelled.
    schedule: VecDeque<(Time, Imei)>,
    /// The devices that got a ring alert since the caller last asked.
    alerted: BTreeSet<Imei>,
}

impl Rings {
    pub(super) fn new(config: &GatewayConfig) -> Self {
        Self {
            repeat_after: config.second_ring,
            quiet_time: config.ring_quiet_time,
            last_payload: BTreeMap::new(),
            pending: BTreeMap::new(),
            schedule: VecDeque::new(),
            alerted: BTreeSet::new(),
        }
    }

    /// Sends a single alert.
    pub(super) fn ring(&mut self, now: Time, imei: Imei, events: &mut Events) {
        self.alerted.insert(imei);
        events.record(now, imei, EventKind::Rung);
    }

    /// Sends an alert for a new payload and schedules the second, unless the payload came within
    /// the quiet time after the previous one.
    pub(super) fn announce(&mut self, now: Time, imei: Imei, events: &mut Events) {
        let last = self.last_payload.insert(imei, now);
        if last.is_none_or(|last| now.since(last) >= self.quiet_time) {
            self.ring(now, imei, events);
            let due = now + self.repeat_after;
            self.pending.insert(imei, due);
            self.schedule.push_back((due, imei));
        }
    }

    pub(super) fn cancel_second(&mut self, imei: Imei) {
        self.pending.remove(&imei);
    }

    pub(super) fn next_due(&self) -> Option<Time> {
        self.schedule.front().map(|(due, _)| *due)
    }

    /// Sends the second alerts that are due, to devices for which something still `waits`.
    pub(super) fn advance(&mut self, now: Time, waits: impl Fn(Imei) -> bool, events: &mut Events) {
        while let Some((due, imei)) = self.schedule.pop_front_if(|(due, _)| *due <= now) {
            if self.pending.get(&imei) == Some(&due) {
                self.pending.remove(&imei);
                if waits(imei) {
                    self.ring(now, imei, events);
                }
            }
        }
    }

    pub(super) fn take_alerted(&mut self) -> BTreeSet<Imei> {
        std::mem::take(&mut self.alerted)
    }
}
