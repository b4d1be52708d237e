//! The checks of the server's promises, which use what was observed from outside the server.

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

/// The keys of a delivered event that the checks need.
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

/// What the devices, the API's client, the gateway and the sinks saw during a run.
#[derive(Default)]
pub struct Observations {
    /// The sessions that the devices made, oldest first.
    pub sessions: Vec<MoHeader>,
    /// The MT messages that the outbox accepted, for which the API would answer 202.
    pub acknowledged: Vec<Id>,
    pub gateway: Vec<gateway::Event>,
    /// The events that the sinks `quick` and `slow` have received.
    sinks: [BTreeMap<Offset, Event>; 2],
    /// The offset of the latest event, for each sink and device.
    latest: HashMap<(usize, Imei), Offset>,
}

impl Observations {
    /// Records a delivery to a sink, and checks the order of each device's events.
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

    /// Checks every promise at the end of a run. Returns a digest of what the sinks received.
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

    /// Checks that each session has one event, in order. Every session is confirmed by now.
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

    /// Checks each MT message's state against what the gateway did with it. The devices have
    /// fetched every queued message by now.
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
            let is_state_correct = match message.state {
                State::Delivered => fetched > 0,
                State::Unconfirmed | State::Flushed => fetched == 0,
                _ => false,
            };
            ensure!(is_state_correct, "queued {copies} and fetched {fetched} times: {message:?}");
        }
        Ok(())
    }
}
