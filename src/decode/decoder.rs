//! From one journal entry to its record in the event log. Every lane has a [`Decoder`].

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Instant;

use burstline_directip::Imei;
use foldhash::HashMap;

use super::Command;
use super::health::PluginError;
use super::roster::{Codec, Customer, Roster};
use super::source::event_of;
use super::states::Table;
use crate::event::{Event, MtRequest, Problem};
use crate::event_log::{self, Contact, Draft, Envelope};
use crate::journal::Entry;
use crate::plugin::{Decoded, Fault, Instance, Mode, StateChange};
use crate::text;
use crate::time::Time;

/// Across all workers. Each takes a few memory mappings, of which Linux allows some 65,000.
pub const MAX_INSTANCES: usize = 4096;

/// Of one message.
const MAX_MT_REQUESTS: usize = 50;

/// An event, and what goes into the log beside it.
pub struct Outcome<'a> {
    pub event: Event<'a>,
    pub routes: Cow<'a, str>,
    state: StateChange,
    requests: Vec<(Imei, MtRequest)>,
}

pub struct Decoder {
    /// By customer.
    instances: HashMap<usize, Instance>,
    capacity: usize,
    mode: Mode,
    /// By customer: the state of a run that must leave the live state alone.
    scratch: HashMap<usize, Arc<Table>>,
}

impl Decoder {
    pub fn new(mode: Mode, capacity: usize) -> Self {
        Self { instances: HashMap::default(), capacity, mode, scratch: HashMap::default() }
    }

    /// Decodes a new entry for its device's owner. History leaves no state and sends nothing.
    pub fn draft(&mut self, roster: &Roster, owner: Option<usize>, entry: &Entry) -> Draft {
        let Outcome { event, routes, state, requests } = self.decode(roster, owner, entry);
        let imported = entry.header.imported;
        let (state, requests) =
            if imported { (StateChange::Keep, Vec::new()) } else { (state, requests) };
        let envelope = Envelope {
            imported,
            journal: Some(entry.position),
            state: event.plugin.and_then(|plugin| recorded(&state, plugin, event.received_at)),
            contact: Contact::of(&event),
            requests,
            ..Envelope::of(&event, &routes)
        };
        Draft::new(&event_log::Entry::Event(envelope), event.to_json())
    }

    pub fn decode<'a>(
        &mut self,
        roster: &'a Roster,
        owner: Option<usize>,
        entry: &'a Entry,
    ) -> Outcome<'a> {
        let event = event_of(&entry.header, &entry.frame);
        let mut outcome =
            Outcome { event, routes: "".into(), state: StateChange::Keep, requests: Vec::new() };
        let (Some(owner), Some(imei)) = (owner, outcome.event.imei) else { return outcome };
        let customer = roster.customer(owner);
        outcome.event.customer = Some(&customer.name);
        outcome.routes = customer.routes.as_str().into();
        let Some(codec) = &customer.codec else { return outcome };
        outcome.event.plugin = Some(&codec.plugin.name);

        let is_import = self.mode == Mode::Live && entry.header.imported;
        let (mode, at) =
            (if is_import { Mode::Import } else { self.mode }, entry.header.received_at);
        let scratch = (mode != Mode::Live).then(|| self.scratch.entry(owner).or_default().clone());
        let states = scratch.as_ref().unwrap_or(&codec.states);
        let state = states.get(imei, at);
        match self.call(mode, owner, imei, customer, codec, |plugin| {
            plugin.decode(&outcome.event, mode, state.as_deref())
        }) {
            Ok(decoded) => outcome.accept(decoded, roster, owner, imei),
            Err(problem) => outcome.event.error = Some(problem),
        }
        if let Some(change) = recorded(&outcome.state, &codec.plugin.name, at) {
            states.set(imei, change.value, at);
        }
        outcome
    }

    /// Answers a command. Its change of state has to be submitted before the answer is sent.
    pub fn encode(
        &mut self,
        roster: &Roster,
        command: &Command,
    ) -> Result<(MtRequest, Vec<Draft>), Problem> {
        let (imei, now) = (command.imei, Time::now());
        let no_plugin = || {
            Problem::new(
                "no_plugin",
                "the device has no plugin to encode a command; send `payload` or `text`",
            )
        };
        let owner = roster.owner(imei).ok_or_else(no_plugin)?;
        let customer = roster.customer(owner);
        if command.customer.as_ref() != Some(&customer.name) {
            return Err(Problem::new(
                "owner_changed",
                "the device belongs to another customer now",
            ));
        }
        let codec = customer.codec.as_ref().ok_or_else(no_plugin)?;
        let state = codec.states.get(imei, now);
        let encoded = self.call(self.mode, owner, imei, customer, codec, |plugin| {
            plugin.encode(imei, &command.json, state.as_deref())
        })?;
        let draft = recorded(&encoded.state, &codec.plugin.name, now).map(|change| {
            codec.states.set(imei, change.value, now);
            Draft::new(
                &event_log::Entry::State { customer: &customer.name, imei, change },
                Vec::new(),
            )
        });
        Ok((encoded.mt, draft.into_iter().collect()))
    }

    /// Lets go of a customer's instance.
    pub fn forget(&mut self, owner: usize) {
        self.instances.remove(&owner);
    }

    fn call<T>(
        &mut self,
        mode: Mode,
        owner: usize,
        imei: Imei,
        customer: &Customer,
        codec: &Codec,
        call: impl FnOnce(&mut Instance) -> Result<T, Fault>,
    ) -> Result<T, Problem> {
        let is_live = mode == Mode::Live;
        if is_live && let Some(why) = codec.health.lock().bench(Instant::now) {
            return Err(why.clone());
        }
        if self.instances.len() >= self.capacity && !self.instances.contains_key(&owner) {
            self.instances.extract_if(|_, _| true).next();
        }
        let outcome = call(
            self.instances.entry(owner).or_insert_with(|| Instance::new(codec.plugin.clone())),
        );
        if !is_live {
            return outcome.map_err(Fault::into_problem);
        }

        let mut health = codec.health.lock();
        let benched = match &outcome {
            Err(Fault::Limit(_, limit)) => health.strike(limit, Instant::now()).cloned(),
            _ => {
                health.pass();
                None
            }
        };
        let outcome = outcome.map_err(Fault::into_problem);
        health.tally.calls += 1;
        if let Err(problem) = &outcome {
            health.tally.errors += 1;
            health.tally.last_error =
                Some(PluginError { time: Time::now(), imei, problem: problem.clone() });
        }
        drop(health);
        benched.inspect(|why| tracing::warn!("{}: {}", customer.name, why.message));
        outcome
    }
}

impl Outcome<'_> {
    /// Takes from a plugin's result what stays within its customer's devices and sinks.
    fn accept(&mut self, decoded: Decoded, roster: &Roster, owner: usize, sender: Imei) {
        let Decoded { records, routes, mt, state, warnings } = decoded;
        let (event, sinks) = (&mut self.event, &roster.customer(owner).sinks);
        event.records = records;
        event.warnings.extend(warnings);
        self.state = state;

        if let Some(routes) = routes {
            if let Some(stray) = routes.iter().find(|route| !sinks.contains(route)) {
                let message =
                    format!("`{}` is not among the customer's `sinks`", text::shorten(stray, 64));
                event.warnings.push(Problem::new("unknown_route", message));
            }
            let chosen: Vec<&str> =
                sinks.iter().filter(|sink| routes.contains(sink)).map(String::as_str).collect();
            self.routes = chosen.join(",").into();
        }

        if mt.len() > MAX_MT_REQUESTS {
            let message =
                format!("only the first {MAX_MT_REQUESTS} of {} MT requests are taken", mt.len());
            event.warnings.push(Problem::new("mt_refused", message));
        }
        for (named, request) in mt.into_iter().take(MAX_MT_REQUESTS) {
            match named.as_deref().map_or(Ok(sender), str::parse) {
                Ok(imei) if imei == sender || roster.owner(imei) == Some(owner) => {
                    self.requests.push((imei, request))
                }
                _ => {
                    let named = text::shorten(&named.unwrap_or_default(), 20);
                    let message = format!("`{named}` is not a device of this customer");
                    event.warnings.push(Problem::new("mt_refused", message));
                }
            }
        }
    }
}

fn recorded<'a>(
    change: &'a StateChange,
    plugin: &'a str,
    at: Time,
) -> Option<event_log::StateChange<'a>> {
    let value = match change {
        StateChange::Keep => return None,
        StateChange::Set { value, lifetime } => Some((&value[..], at + *lifetime)),
        StateChange::Clear => None,
    };
    Some(event_log::StateChange { plugin, value })
}
