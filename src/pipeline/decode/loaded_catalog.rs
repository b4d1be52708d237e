//! The customers of one config, each with its plugin once that has loaded.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use burstline_core::event::Id;
use burstline_directip::Imei;
use burstline_wasm::Plugin;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::health::{CallCounts, Health};
use super::states::{States, Tables};
use crate::catalog::Catalog;
use crate::config::Config;

/// A config, with the plugin and the plugin state of each customer.
pub struct LoadedCatalog {
    pub config: Arc<Config>,
    /// The customers in the config's order, which is by name.
    customers: Vec<Customer>,
}

/// A customer, as decoding needs it.
pub struct Customer {
    pub name: String,
    pub sinks: Vec<String>,
    /// The names of all its sinks, as the event log writes them.
    pub routes: String,
    pub codec: Option<Codec>,
}

/// A customer's plugin, and the state that is kept between its calls.
pub struct Codec {
    /// The plugin's name.
    pub name: String,
    pub states: Arc<Tables>,
    /// The result of loading. It is empty while the plugin is loading.
    pub load_result: OnceLock<LoadResult>,
}

/// The result of loading a customer's plugin.
pub struct LoadResult {
    /// The plugin that runs. Without one the customer is held, and its messages wait in the
    /// journal.
    pub active: Option<ActivePlugin>,
    /// Why the plugin that the config names cannot be used. `active` is then an earlier version.
    pub error: Option<String>,
}

/// A loaded plugin and its health.
#[derive(Clone)]
pub struct ActivePlugin {
    pub plugin: Arc<Plugin>,
    pub health: Arc<Mutex<Health>>,
}

impl Codec {
    pub fn active(&self) -> Option<&ActivePlugin> {
        self.load_result.get()?.active.as_ref()
    }
}

impl Customer {
    pub fn is_loading(&self) -> bool {
        self.codec.as_ref().is_some_and(|codec| codec.load_result.get().is_none())
    }

    /// Whether the customer is held because its plugin cannot be loaded.
    pub fn load_failed(&self) -> bool {
        !self.is_loading() && self.is_held()
    }

    /// Whether the customer's messages have to wait, because its plugin is loading or cannot be
    /// loaded.
    pub fn is_held(&self) -> bool {
        self.codec.as_ref().is_some_and(|codec| codec.active().is_none())
    }
}

/// The status of one customer's plugin.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct PluginStatus {
    pub customer: String,
    pub plugin: String,
    /// Whether the plugin is suspended.
    pub benched: bool,
    /// The plugin is loading or cannot be loaded, so the customer's messages wait in the journal.
    #[serde(default)]
    pub held: bool,
    /// Why the plugin's file cannot be used. Unless the customer is `held`, the last good copy
    /// runs.
    #[serde(default)]
    pub load_error: Option<String>,
    #[serde(flatten)]
    pub call_counts: CallCounts,
}

impl PluginStatus {
    /// Adds another node's status of the same customer's plugin.
    pub fn merge(&mut self, other: Self) {
        self.benched |= other.benched;
        self.held |= other.held;
        self.load_error = self.load_error.take().or(other.load_error);
        self.call_counts.calls += other.call_counts.calls;
        self.call_counts.errors += other.call_counts.errors;
        let errors =
            self.call_counts.last_error.take().into_iter().chain(other.call_counts.last_error);
        self.call_counts.last_error = errors.max_by_key(|error| error.time);
    }
}

impl LoadedCatalog {
    /// Creates the catalog with no plugin loaded. [`PluginLoader`](super::PluginLoader) loads them.
    pub fn new(config: Arc<Config>, states: &mut States) -> Self {
        let customers = config.catalog.customers.iter().map(|(name, customer)| {
            let codec = customer.plugin.as_ref().map(|source| Codec {
                states: states.tables(name, &source.name()),
                name: source.name(),
                load_result: OnceLock::new(),
            });
            let sinks = customer.sinks.clone();
            Customer { name: name.clone(), routes: sinks.join(","), sinks, codec }
        });
        Self { customers: customers.collect(), config }
    }

    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.config.catalog
    }

    /// The name and the plugin of each customer that has one.
    pub fn codecs(&self) -> impl Iterator<Item = (&str, &Codec)> {
        self.customers.iter().filter_map(|each| Some((&*each.name, each.codec.as_ref()?)))
    }

    pub fn plugin_statuses(&self) -> Vec<PluginStatus> {
        let statuses = self.codecs().map(|(customer, codec)| {
            let health = codec.active().map(|active| active.health.lock());
            PluginStatus {
                customer: customer.to_owned(),
                plugin: codec.name.clone(),
                benched: health
                    .as_ref()
                    .is_some_and(|health| health.suspension(Instant::now).is_some()),
                held: health.is_none(),
                load_error: codec
                    .load_result
                    .get()
                    .and_then(|load_result| load_result.error.clone()),
                call_counts: health.map(|health| health.call_counts.clone()).unwrap_or_default(),
            }
        });
        statuses.collect()
    }

    /// Returns a hash that is equal on nodes whose customers run the same code, or `None` while a
    /// plugin is loading.
    pub fn fingerprint(&self) -> Option<Id> {
        let mut codes = Vec::new();
        for (_, codec) in self.codecs() {
            codes.extend(
                codec.load_result.get()?.active.iter().flat_map(|each| each.plugin.hash().0),
            );
        }
        Some(Id::hash(&[&codes]))
    }

    /// Records the processor time of one call of a customer's plugin.
    pub fn charge(&self, customer: usize, cost: Duration) {
        if let Some(active) = self.customers[customer].codec.as_ref().and_then(Codec::active) {
            active.health.lock().charge(cost);
        }
    }

    /// The index of the customer that claims the device now.
    pub fn owner(&self, imei: Imei) -> Option<usize> {
        self.config.catalog.claims.owner(imei)
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.customers.binary_search_by(|customer| customer.name.as_str().cmp(name)).ok()
    }

    pub fn customer(&self, index: usize) -> &Customer {
        &self.customers[index]
    }
}
