//! Turns one journal entry into its record in the event log. Every lane has a [`Decoder`].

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

/// The most plugin instances across all workers. Each instance takes a few memory mappings, and
/// Linux allows about 65,000.
pub const MAX_INSTANCES: usize = 4096;

/// The most MT requests that one message can cause.
const MAX_MT_REQUESTS: usize = 50;

/// The customer that had a device when a message was stored.
#[derive(Clone, Copy)]
pub enum Owner<'a> {
    Nobody,
    /// A customer, by its index in the catalog.
    Listed(usize),
    /// A customer that has since been removed from the config, by name.
    Removed(&'a str),
}

impl Owner<'_> {
    pub fn index(self) -> Option<usize> {
        if let Self::Listed(index) = self { Some(index) } else { None }
    }
}

/// An event, and the data that the event log stores with it.
pub struct Outcome<'a> {
    pub event: Event<'a>,
    pub routes: Cow<'a, str>,
    state: StateChange,
    requests: Vec<(Imei, MtRequest)>,
}

/// Calls plugins for one lane, and keeps their instances between calls.
pub struct Decoder {
    /// The plugin instances, by customer index.
    instances: HashMap<usize, Instance>,
    capacity: usize,
    mode: Mode,
    /// The state of a replay, by customer index. A replay must not change the live state.
    replay_states: HashMap<usize, Arc<Table>>,
}

impl Decoder {
    pub fn new(mode: Mode, capacity: usize) -> Self {
        Self { instances: HashMap::default(), capacity, mode, replay_states: HashMap::default() }
    }

    /// Decodes a new entry for its device's owner. Imported history stores no state and sends no MT
    /// message.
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
            state: event.plugin.and_then(|plugin| state_record(&state, plugin, event.received_at)),
            session: SessionSummary::of(&event),
            requests,
            ..Envelope::of(&event, &routes)
        };
        Draft::new(&event_log::Entry::Event(envelope), event.to_json())
    }

    /// Makes the entry's event, and calls the plugin if there is one. The owner must not be held.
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
            let why = "the customer was removed from the config before this message was decoded; \
                       if you add it again, `burstline replay` decodes and delivers the message";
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

        let table;
        let (mode, states) = match self.mode {
            Mode::Replay => {
                table = self.replay_states.entry(owner).or_default().clone();
                (Mode::Replay, &*table)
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
        if let Some(change) = state_record(&outcome.state, &codec.name, at) {
            states.set(imei, change.value, at);
        }
        outcome
    }

    /// Runs the plugin's `encode`. The device keeps its new state only if the message is accepted.
    pub fn run_command(&mut self, loaded: &LoadedCatalog, command: Command) {
        let now = Time::now();
        let (customer, codec, encoded) = match self.encode(loaded, &command, now) {
            Ok(encoded) => encoded,
            Err(problem) => {
                (command.submit)(Err(problem));
                return;
            }
        };
        let (imei, change) = (command.imei, state_record(&encoded.state, &codec.name, now));
        let state = change.map(|change| {
            Draft::new(&event_log::Entry::State { customer, imei, change }, Vec::new())
        });
        if (command.submit)(Ok((encoded.mt, state)))
            && let Some(change) = change
        {
            codec.states.live.set(imei, change.value, now);
        }
    }

    /// Drops a customer's instance.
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
        let suspension = match &outcome {
            Err(Fault::Limit(_, limit)) => health.record_limit_hit(limit, Instant::now()).cloned(),
            _ => {
                health.record_success();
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
        suspension.inspect(|why| tracing::warn!(%imei, %customer, "{}", why.message));
        outcome
    }
}

impl Outcome<'_> {
    /// Applies a plugin's result, except for routes and MT requests outside its customer's sinks
    /// and devices.
    fn accept(&mut self, decoded: Decoded, loaded: &LoadedCatalog, owner: usize, sender: Imei) {
        let Decoded { records, routes, mt, state, warnings } = decoded;
        let (event, sinks) = (&mut self.event, &loaded.customer(owner).sinks);
        event.records = records;
        event.warnings.extend(warnings);
        self.state = state;

        if let Some(routes) = routes {
            if let Some(unknown) = routes.iter().find(|route| !sinks.contains(route)) {
                let message =
                    format!("`{}` is not among the customer's `sinks`", text::shorten(unknown, 64));
                event.warnings.push(Problem::new("unknown_route", message));
            }
            let chosen: Vec<&str> =
                sinks.iter().filter(|sink| routes.contains(sink)).map(String::as_str).collect();
            self.routes = chosen.join(",").into();
        }

        if mt.len() > MAX_MT_REQUESTS {
            let message = format!(
                "only the first {MAX_MT_REQUESTS} of {} MT requests are accepted",
                mt.len()
            );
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

fn state_record<'a>(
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
