//! What was seen from outside the server, and the promises that it is held to.

use std::collections::{BTreeMap, HashMap};

use anyhow::ensure;
use burstline_core::event::Id;
use burstline_core::time::Time;
use burstline_directip::{Imei, MoHeader};
use burstline_loadtest::gateway::{self, EventKind};
use burstline_log::Offset;
use serde::Deserialize;

use crate::pipeline::mt::{Message, State};
use crate::storage::index::Index;

#[derive(Deserialize)]
struct Event {
    imei: Imei,
    session: Option<Session>,
    mt: Option<Message>,
}

#[derive(Deserialize)]
struct Session {
    time: Time,
}

#[derive(Default)]
pub struct Observations {
    pub sessions: Vec<MoHeader>,
    /// MT messages that got their 202.
    pub acknowledged: Vec<Id>,
    pub gateway: Vec<gateway::Event>,
    /// What `quick` and `slow` have got.
    sinks: [BTreeMap<Offset, Event>; 2],
    /// For each sink and device, the latest event.
    latest: HashMap<(usize, Imei), Offset>,
}

impl Observations {
    pub fn receive(&mut self, sink: usize, events: Vec<(Offset, Box<[u8]>)>) -> anyhow::Result<()> {
        for (offset, json) in events {
            if !self.sinks[sink].contains_key(&offset) {
                let event: Event = serde_json::from_slice(&json)?;
                ensure!(
                    self.latest.insert((sink, event.imei), offset) < Some(offset),
                    "a sink got a device's events out of order"
                );
                self.sinks[sink].insert(offset, event);
            }
        }
        Ok(())
    }

    /// Returns a digest of what the sinks got.
    pub fn check(&self, index: &Index) -> anyhow::Result<u32> {
        let [quick, slow] = &self.sinks;
        let lost: HashMap<_, _> = index.gap_totals()?.into_iter().collect();
        let missing = quick.keys().filter(|offset| !slow.contains_key(offset)).count() as i64;
        ensure!(
            missing <= lost.get("slow").copied().unwrap_or(0),
            "a sink never got {missing} events, and no gap says so"
        );
        ensure!(
            slow.keys().all(|offset| quick.contains_key(offset)) && !lost.contains_key("quick"),
            "a sink never got an event within its backlog"
        );
        self.check_mo()?;
        self.check_mt()?;
        Ok(crc32fast::hash(format!("{:?}", self.sinks.each_ref().map(BTreeMap::keys)).as_bytes()))
    }

    /// The gateway has seen every session confirmed by now.
    fn check_mo(&self) -> anyhow::Result<()> {
        let mut events: HashMap<Imei, Vec<Time>> = HashMap::new();
        for event in self.sinks[0].values() {
            events
                .entry(event.imei)
                .or_default()
                .extend(event.session.as_ref().map(|session| session.time));
        }
        for session in self.sessions.iter().rev() {
            let (time, own) =
                (Time::from_seconds(session.time), events.entry(session.imei).or_default());
            ensure!(own.contains(&time), "the confirmed session at {time} has no event");
            ensure!(
                own.pop() == Some(time) && !own.contains(&time),
                "the session at {time} is repeated or out of order"
            );
        }
        Ok(())
    }

    /// The devices have fetched all that was queued by now.
    fn check_mt(&self) -> anyhow::Result<()> {
        let messages: HashMap<Id, &Message> = self.sinks[0]
            .values()
            .filter_map(|event| event.mt.as_ref())
            .map(|message| (message.id, message))
            .collect();
        ensure!(
            self.acknowledged.iter().all(|id| messages.contains_key(id)),
            "an acknowledged MT message is lost"
        );
        let count = |message: &Message, wanted: fn(&EventKind) -> Option<&[u8]>| {
            self.gateway
                .iter()
                .filter(|event| wanted(&event.kind) == Some(&message.payload))
                .count()
        };
        let mut queued = self.gateway.iter().filter_map(|event| {
            if let EventKind::MtQueued(mt) = &event.kind { Some(mt) } else { None }
        });
        ensure!(
            queued.all(|mt| messages.values().any(|message| message.payload == mt.payload)),
            "a message was sent with no record of it"
        );
        for message in messages.values() {
            let copies = count(message, |kind| {
                if let EventKind::MtQueued(mt) = kind { Some(&mt.payload) } else { None }
            });
            let fetched = count(message, |kind| {
                if let EventKind::MtDelivered(mt) = kind { Some(&mt.payload) } else { None }
            });
            ensure!(
                copies <= 1 || message.possible_duplicate && !message.at_most_once,
                "sent {copies} times: {message:?}"
            );
            let is_true = match message.state {
                State::Delivered => fetched > 0,
                State::Unconfirmed | State::Flushed => fetched == 0,
                _ => false,
            };
            ensure!(is_true, "queued {copies} and fetched {fetched} times: {message:?}");
        }
        Ok(())
    }
}
