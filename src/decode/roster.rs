//! The customers of one config, with their plugins loaded.

use std::sync::Arc;
use std::time::{Duration, Instant};

use burstline_directip::Imei;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::health::{Health, Tally};
use super::states::{States, Table};
use crate::config::{self, Config};
use crate::event::Id;
use crate::plugin::{Plugin, Runtime};

pub struct Roster {
    pub config: Arc<Config>,
    /// In the config's order, which is by name.
    customers: Vec<Customer>,
}

pub struct Customer {
    pub name: String,
    pub sinks: Vec<String>,
    /// All its sinks, as the event log writes them.
    pub routes: String,
    pub codec: Option<Codec>,
}

/// A customer's plugin, and what is remembered between its calls.
pub struct Codec {
    pub plugin: Arc<Plugin>,
    pub health: Arc<Mutex<Health>>,
    pub states: Arc<Table>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PluginStatus {
    pub customer: String,
    pub plugin: String,
    pub benched: bool,
    #[serde(flatten)]
    pub tally: Tally,
}

impl PluginStatus {
    /// Adds what another node says of the same customer's plugin.
    pub fn merge(&mut self, other: Self) {
        self.benched |= other.benched;
        self.tally.calls += other.tally.calls;
        self.tally.errors += other.tally.errors;
        let errors = self.tally.last_error.take().into_iter().chain(other.tally.last_error);
        self.tally.last_error = errors.max_by_key(|error| error.time);
    }
}

impl Roster {
    /// Loads every plugin. One that is unchanged from `previous` keeps its health.
    ///
    /// Where only a plugin's file has gone bad, its customer keeps what was loaded before, or one
    /// customer's broken upload would block every reload for all.
    pub fn load(
        config: Arc<Config>,
        runtime: &mut Runtime,
        states: &mut States,
        previous: Option<&Self>,
    ) -> Result<Self, config::Error> {
        let mut loader = runtime.loader();
        let mut customers = Vec::new();
        for (name, customer) in &config.customers {
            let before = previous.and_then(|roster| {
                Some((
                    roster.config.customers.get(name)?,
                    roster.customer(roster.find(name)?).codec.as_ref()?,
                ))
            });
            let mut load = |source| {
                let loaded = loader.load(source, name, customer);
                let loaded = loaded.map_err(|why| {
                    config.origin.error(&format!("customers.{name}.plugin"), format!("{why:#}"))
                });
                let plugin = match (loaded, before) {
                    (Err(error), Some((old, codec)))
                        if (&old.plugin, &old.settings, old.limits)
                            == (&customer.plugin, &customer.settings, customer.limits) =>
                    {
                        tracing::error!("keeping the plugin that was loaded before: {error}");
                        codec.plugin.clone()
                    }
                    (loaded, _) => loaded?,
                };
                let health = before
                    .filter(|(_, codec)| codec.plugin.behaves_as(&plugin))
                    .map(|(_, codec)| codec.health.clone());
                Ok(Codec {
                    health: health.unwrap_or_default(),
                    states: states.table(name, &plugin.name),
                    plugin,
                })
            };
            let codec = customer.plugin.as_ref().map(&mut load).transpose()?;
            let sinks = customer.sinks.clone();
            customers.push(Customer { name: name.clone(), routes: sinks.join(","), sinks, codec });
        }
        Ok(Self { config, customers })
    }

    pub fn plugin_statuses(&self) -> Vec<PluginStatus> {
        let statuses = self.customers.iter().filter_map(|customer| {
            let codec = customer.codec.as_ref()?;
            let health = codec.health.lock();
            let (benched, tally) = (health.bench(Instant::now).is_some(), health.tally.clone());
            Some(PluginStatus {
                customer: customer.name.clone(),
                plugin: codec.plugin.name.clone(),
                benched,
                tally,
            })
        });
        statuses.collect()
    }

    /// The same on nodes whose customers run the same code.
    pub fn fingerprint(&self) -> Id {
        let codes = self
            .customers
            .iter()
            .filter_map(|customer| Some(customer.codec.as_ref()?.plugin.hash().0));
        Id::hash(&[codes.collect::<Vec<_>>().as_flattened()])
    }

    /// Notes the processor time of one call of a customer's plugin.
    pub fn charge(&self, customer: usize, cost: Duration) {
        if let Some(codec) = &self.customers[customer].codec {
            codec.health.lock().charge(cost);
        }
    }

    /// The index of the customer that claims the device.
    pub fn owner(&self, imei: Imei) -> Option<usize> {
        self.config.claims.owner(imei)
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.customers.binary_search_by(|customer| customer.name.as_str().cmp(name)).ok()
    }

    pub fn customer(&self, index: usize) -> &Customer {
        &self.customers[index]
    }
}
