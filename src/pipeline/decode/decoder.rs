//! From one journal entry to its record in the event log. Every lane has a [`Decoder`].

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Instant;

use burstline_core::event::{Event, MtRequest, Problem};
use burstline_core::text;
use burstline_core::time::Time;
use burstline_directip::Imei;
use burstline_wasm::{Decoded, Encoded, Fault, Instance, Mode, StateChange};
use foldhash::HashMap;

use super::command::Command;
use super::health::PluginError;
use super::loaded_catalog::{ActivePlugin, Codec, Customer, LoadedCatalog};
use super::source::event_of;
use super::states::Table;
use crate::storage::event_log;
use crate::storage::event_log::{Draft, Envelope, SessionSummary};
use crate::storage::journal::Entry;

/// Across all workers. Each takes a few memory mappings, of which Linux allows some 65,000.
pub const MAX_INSTANCES: usize = 4096;

/// Of one message.
const MAX_MT_REQUESTS: usize = 50;

/// The customer that had a device when a message was stored.
#[derive(Clone, Copy)]
pub enum Owner<'a> {
    Nobody,
    /// With its index in the roster.
    Listed(usize),
    /// With its name. It has left the config since.
    Removed(&'a str),
}

impl Owner<'_> {
    pub fn index(self) -> Option<usize> {
        if let Self::Listed(index) = self { Some(index) } else { None }
    }
}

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
    /// By customer: the state of a replay, which must leave the live state alone.
    scratch: HashMap<usize, Arc<Table>>,
}

impl Decoder {
    pub fn new(mode: Mode, capacity: usize) -> Self {
        Self { instances: HashMap::default(), capacity, mode, scratch: HashMap::default() }
    }

    /// Decodes a new entry for its device's owner. History leaves no state and sends nothing.
    pub fn draft(&mut self, loaded: &LoadedCatalog, owner: Owner<'_>, entry: &Entry) -> Draft {
        let Outcome { event, routes, state, requests } = self.decode(loaded, owner, entry);
        tracing::debug!(
            imei = event.imei.map(display),
            customer = event.customer.map(display),
            event = %event.id,
            plugin = event.plugin.map(display),
            records = event.records.len(),
            error = event.error.as_ref().map(|error| display(text::one_line(&error.code))),
            sinks = %routes,
            "made the event"
        );
        let imported = entry.header.imported;
        let (state, requests) =
            if imported { (StateChange::Keep, Vec::new()) } else { (state, requests) };
        let envelope = Envelope {
            imported,
            journal: Some(entry.offset),
            state: event.plugin.and_then(|plugin| recorded(&state, plugin, event.received_at)),
            contact: SessionSummary::of(&event),
            requests,
            ..Envelope::of(&event, &routes)
        };
        Draft::new(&event_log::Entry::Event(envelope), event.to_json())
    }

    /// The owner must not be held.
    pub fn decode<'a>(
        &mut self,
        loaded: &'a LoadedCatalog,
        owner: Owner<'a>,
        entry: &'a Entry,
    ) -> Outcome<'a> {
        let event = event_of(&entry.header, &entry.frame);
        let mut outcome =
            Outcome { event, routes: "".into(), state: StateChange::Keep, requests: Vec::new() };
        if let Owner::Removed(name) = owner {
            let why = "the customer left the config before this message was decoded; \
                       if it comes back, `burstline replay` decodes and delivers the message";
            outcome.event.customer = Some(name);
            outcome.event.error = Some(Problem::new("customer_removed", why));
        }
        let (Some(owner), Some(imei)) = (owner.index(), outcome.event.imei) else { return outcome };
        let customer = loaded.customer(owner);
        outcome.event.customer = Some(&customer.name);
        outcome.routes = customer.routes.as_str().into();
        let Some(codec) = &customer.codec else { return outcome };
        let active = codec.active().expect("the messages of a held customer wait");
        outcome.event.plugin = Some(&codec.name);

        let replay_states;
        let (mode, states) = match self.mode {
            Mode::Replay => {
                replay_states = self.scratch.entry(owner).or_default().clone();
                (Mode::Replay, &*replay_states)
            }
            _ if entry.header.imported => (Mode::Import, &codec.states.import),
            _ => (Mode::Live, &codec.states.live),
        };
        let at = entry.header.received_at;
        let state = states.get(imei, at);
        match self.call(mode, owner, imei, &customer.name, active, |plugin| {
            plugin.decode(&outcome.event, mode, state.as_deref())
        }) {
            Ok(decoded) => outcome.accept(decoded, loaded, owner, imei),
            Err(problem) => outcome.event.error = Some(problem),
        }
        if let Some(change) = recorded(&outcome.state, &codec.name, at) {
            states.set(imei, change.value, at);
        }
        outcome
    }

    /// Runs the plugin's `encode`. The device keeps its new state only if the message is accepted.
    pub fn answer(&mut self, loaded: &LoadedCatalog, command: Command) {
        let now = Time::now();
        let (customer, codec, encoded) = match self.encode(loaded, &command, now) {
            Ok(encoded) => encoded,
            Err(problem) => {
                (command.submit)(Err(problem));
                return;
            }
        };
        let (imei, change) = (command.imei, recorded(&encoded.state, &codec.name, now));
        let state = change.map(|change| {
            Draft::new(&event_log::Entry::State { customer, imei, change }, Vec::new())
        });
        if (command.submit)(Ok((encoded.mt, state)))
            && let Some(change) = change
        {
            codec.states.live.set(imei, change.value, now);
        }
    }

    /// Lets go of a customer's instance.
    pub fn forget(&mut self, owner: usize) {
        self.instances.remove(&owner);
    }

    pub fn forget_all(&mut self) {
        self.instances.clear();
    }

    fn encode<'a>(
        &mut self,
        loaded: &'a LoadedCatalog,
        &Command { imei, ref customer, ref json, .. }: &Command,
        now: Time,
    ) -> Result<(&'a str, &'a Codec, Encoded), Problem> {
        let no_plugin = || {
            Problem::new(
                "no_plugin",
                "the device has no plugin to encode a command; send `payload` or `text`",
            )
        };
        let owner = loaded.owner(imei).ok_or_else(no_plugin)?;
        let Customer { name, codec, .. } = loaded.customer(owner);
        if customer.as_ref() != Some(name) {
            return Err(Problem::new(
                "owner_changed",
                "the device belongs to another customer now",
            ));
        }
        let codec = codec.as_ref().ok_or_else(no_plugin)?;
        let active = codec.active().ok_or_else(|| {
            let why = "the customer's plugin cannot be loaded; `burstline status` says why";
            Problem::new("plugin_unavailable", why)
        })?;
        let state = codec.states.live.get(imei, now);
        let encoded = self.call(self.mode, owner, imei, name, active, |plugin| {
            plugin.encode(imei, json, state.as_deref())
        })?;
        Ok((name, codec, encoded))
    }

    fn call<T>(
        &mut self,
        mode: Mode,
        owner: usize,
        imei: Imei,
        customer: &str,
        active: &ActivePlugin,
        call: impl FnOnce(&mut Instance) -> Result<T, Fault>,
    ) -> Result<T, Problem> {
        let is_live = mode == Mode::Live;
        if is_live && let Some(why) = active.health.lock().suspension(Instant::now) {
            return Err(why.clone());
        }
        if self.instances.len() >= self.capacity && !self.instances.contains_key(&owner) {
            self.instances.extract_if(|_, _| true).next();
        }
        let outcome = call(
            self.instances.entry(owner).or_insert_with(|| Instance::new(active.plugin.clone())),
        );
        if !is_live {
            return outcome.map_err(Fault::into_problem);
        }

        let mut health = active.health.lock();
        let benched = match &outcome {
            Err(Fault::Limit(_, limit)) => health.strike(limit, Instant::now()).cloned(),
            _ => {
                health.pass();
                None
            }
        };
        let outcome = outcome.map_err(Fault::into_problem);
        health.call_counts.calls += 1;
        if let Err(problem) = &outcome {
            health.call_counts.errors += 1;
            health.call_counts.last_error =
                Some(PluginError { time: Time::now(), imei, problem: problem.clone() });
        }
        drop(health);
        benched.inspect(|why| tracing::warn!(%imei, %customer, "{}", why.message));
        outcome
    }
}

impl Outcome<'_> {
    /// Takes from a plugin's result what stays within its customer's devices and sinks.
    fn accept(&mut self, decoded: Decoded, loaded: &LoadedCatalog, owner: usize, sender: Imei) {
        let Decoded { records, routes, mt, state, warnings } = decoded;
        let (event, sinks) = (&mut self.event, &loaded.customer(owner).sinks);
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
                Ok(imei) if imei == sender || loaded.owner(imei) == Some(owner) => {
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
