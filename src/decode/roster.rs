//! The customers of one config, with their plugins loaded.

use std::sync::Arc;

use burstline_directip::Imei;
use parking_lot::Mutex;

use super::health::Health;
use super::states::{States, Table};
use crate::config::{self, Config};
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

impl Roster {
    /// Loads every plugin. One that is unchanged from `previous` stays benched if it was.
    pub fn load(
        config: Arc<Config>,
        runtime: &mut Runtime,
        states: &mut States,
        previous: Option<&Self>,
    ) -> Result<Self, config::Error> {
        let mut loader = runtime.loader();
        let mut customers = Vec::new();
        for (name, customer) in &config.customers {
            let plugin = customer
                .plugin
                .as_ref()
                .map(|source| loader.load(source, name, customer))
                .transpose();
            let plugin = plugin.map_err(|error| {
                config.origin.error(&format!("customers.{name}.plugin"), format!("{error:#}"))
            })?;
            let codec = plugin.map(|plugin| {
                let before =
                    previous.and_then(|roster| roster.customer(roster.find(name)?).codec.as_ref());
                let health = before
                    .filter(|before| before.plugin.behaves_as(&plugin))
                    .map(|before| before.health.clone());
                Codec {
                    health: health.unwrap_or_default(),
                    states: states.table(name, &plugin.name),
                    plugin,
                }
            });
            let sinks = customer.sinks.clone();
            customers.push(Customer { name: name.clone(), routes: sinks.join(","), sinks, codec });
        }
        Ok(Self { config, customers })
    }

    pub fn len(&self) -> usize {
        self.customers.len()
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
