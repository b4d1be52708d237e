//! The gateway's logic. It takes sessions, MT requests and mails, and produces delivery attempts,
//! replies and ring alerts.
//!
//! It has no socket, clock or randomness, so equal calls give equal results. The caller passes a
//! time that never goes back, and each call first does whatever has fallen due by then.

mod config;
mod intake;
mod mailbox;
mod mo_queue;
mod mt_queues;
mod rings;
mod session;

use std::collections::BTreeMap;
use std::net::IpAddr;

use burstline_directip::Imei;

pub use self::config::{GatewayConfig, Retries};
pub use self::mailbox::QueuedMt;
pub use self::mo_queue::Attempt;
use self::mo_queue::{Limits, MoQueue, Outgoing};
use self::mt_queues::MtQueues;
use self::rings::Rings;
pub use self::session::{SessionKind, SessionOutcome, ShortCode};
use super::mail::Composer;
use super::{Event, Events, Profile, Provisioning, Route, Time};

/// The first CDR. Real CDRs exceed 2³¹, so this one finds a server that reads them as signed.
const FIRST_CDR: u32 = 3_000_000_000;

/// The queues of a gateway, and its rules, on virtual time.
#[derive(Clone, Debug)]
pub struct Gateway {
    provisioning: Provisioning,
    mt_sources: Option<Vec<IpAddr>>,
    mo_limits: Limits,
    mo: BTreeMap<Route, MoQueue>,
    mt: MtQueues,
    rings: Rings,
    composer: Composer,
    next_cdr: u32,
    events: Events,
}

impl Gateway {
    /// A gateway with empty queues.
    pub fn new(config: GatewayConfig) -> Self {
        Self {
            mo_limits: Limits::new(&config),
            mo: BTreeMap::new(),
            mt: MtQueues::new(&config),
            rings: Rings::new(&config),
            composer: Composer::default(),
            next_cdr: FIRST_CDR,
            events: Events::new(config.event_capacity),
            provisioning: config.provisioning,
            mt_sources: config.mt_sources,
        }
    }

    /// Drops the expired messages, and sends the second ring alerts that are due.
    pub fn advance(&mut self, now: Time) {
        self.mo.values_mut().for_each(|queue| queue.trim(now, &mut self.events));
        self.mt.sweep(now, |imei, event| self.events.record(now, imei, event));
        self.rings.advance(now, |imei| self.mt.queue(imei).next().is_some(), &mut self.events);
    }

    /// When [`advance`](Self::advance) may next have something to do.
    pub fn next_due(&self) -> Option<Time> {
        let expiries = self.mo.values().filter_map(MoQueue::next_expiry);
        expiries.chain(self.mt.next_sweep()).chain(self.rings.next_due()).min()
    }

    /// The routes that have a message and no open attempt, each with the time at which its next
    /// attempt is due, which may be past.
    pub fn next_attempts(&self) -> impl Iterator<Item = (Route, Time)> {
        self.mo.iter().filter_map(|(route, queue)| Some((*route, queue.next_attempt()?)))
    }

    /// Opens an attempt to deliver a route's oldest message, if one is due. No other follows on
    /// that route until [`finish_attempt_on`](Self::finish_attempt_on).
    pub fn begin_attempt_on(&mut self, now: Time, route: Route) -> Option<Attempt> {
        self.advance(now);
        self.mo.get_mut(&route)?.begin(now)
    }

    /// Ends a route's open attempt, with the server's reply or a description of the connection's
    /// failure. The reply is empty if none was expected. For a mail, it is empty if the server
    /// accepted the mail, and is otherwise the SMTP reply that refused it.
    pub fn finish_attempt_on(&mut self, now: Time, route: Route, reply: Result<&[u8], String>) {
        if let Some(queue) = self.mo.get_mut(&route) {
            queue.finish(now, reply, &mut self.events);
        }
        self.advance(now);
    }

    /// When the next attempt on [`Route::Server`] is due.
    pub fn next_attempt(&self) -> Option<Time> {
        self.mo.get(&Route::Server)?.next_attempt()
    }

    /// [`begin_attempt_on`](Self::begin_attempt_on) for [`Route::Server`].
    pub fn begin_attempt(&mut self, now: Time) -> Option<Attempt> {
        self.begin_attempt_on(now, Route::Server)
    }

    /// [`finish_attempt_on`](Self::finish_attempt_on) for [`Route::Server`].
    pub fn finish_attempt(&mut self, now: Time, reply: Result<&[u8], String>) {
        self.finish_attempt_on(now, Route::Server, reply);
    }

    /// Resets the retry schedules, as for a new server. The next attempt is due immediately.
    pub fn reset_retries(&mut self) {
        self.mo.values_mut().for_each(MoQueue::forget_failures);
    }

    /// Returns the devices that got a ring alert since the last call.
    pub fn take_rings(&mut self) -> impl Iterator<Item = Imei> + use<> {
        self.rings.take_alerted().into_iter()
    }

    /// Gives one device a profile of its own, from now on.
    pub fn provision(&mut self, imei: Imei, profile: Profile) {
        self.provisioning.listed.insert(imei, profile);
    }

    pub(super) fn stamp_mails(&mut self, time: Time) {
        self.composer.stamp = Some(time);
    }

    pub(crate) fn profile(&self, imei: Imei) -> Option<&Profile> {
        self.provisioning.profile(imei)
    }

    /// The payloads that wait for a device, the next one first.
    pub fn mt_queue(&self, imei: Imei) -> impl Iterator<Item = &QueuedMt> {
        self.mt.queue(imei)
    }

    /// How many messages, on all routes, are neither delivered nor dropped.
    pub fn mo_backlog(&self) -> usize {
        self.mo.values().map(MoQueue::len).sum()
    }

    /// The gateway's events and their totals.
    pub fn events(&self) -> &Events {
        &self.events
    }

    /// Removes and returns the events that are kept.
    pub fn take_events(&mut self) -> Vec<Event> {
        self.events.take()
    }

    fn enqueue_outgoing(&mut self, now: Time, route: Route, outgoing: Outgoing) {
        let queue = self.mo.entry(route).or_insert_with(|| MoQueue::new(route, self.mo_limits));
        queue.push(now, outgoing, &mut self.events);
    }
}
