//! The catalog: customers, their devices, sinks and tokens, as plain values.
//!
//! The pipeline and the API read a [`Catalog`], and do not know where it was declared.

mod claims;
mod customer;
mod mt_policy;
mod plugin;
mod settings;
mod sink;
mod token;

use std::collections::BTreeMap;

use burstline_directip::Imei;
pub use claims::{Claims, Pattern, PatternError};
pub use customer::Customer;
pub use mt_policy::{MtPolicy, Transport};
pub use plugin::{Loader, PluginSource, bundled_plugins};
pub use settings::{json_object, to_json};
pub use sink::{SHARED_SINK_KEYS, Sink};
pub use token::{Scope, Token};

/// The devices that customers list one by one, each with its name if it has one.
pub type ListedDevices = foldhash::HashMap<Imei, Option<Box<str>>>;

/// A consistent set of customers, sinks and tokens: every name that one of them uses exists.
#[derive(Debug, Default)]
pub struct Catalog {
    pub customers: BTreeMap<String, Customer>,
    pub sinks: BTreeMap<String, Sink>,
    pub tokens: BTreeMap<String, Token>,
    /// The map from a device to its customer, as an index into `customers`.
    pub claims: Claims,
    pub listed: ListedDevices,
    /// The keys of `customers`, for lookup by index.
    names: Vec<String>,
}

impl Catalog {
    pub fn new(
        customers: BTreeMap<String, Customer>,
        sinks: BTreeMap<String, Sink>,
        tokens: BTreeMap<String, Token>,
        claims: Claims,
        listed: ListedDevices,
    ) -> Self {
        let names = customers.keys().cloned().collect();
        Self { customers, sinks, tokens, claims, listed, names }
    }

    /// The name of the customer that claims a device.
    pub fn owner(&self, imei: Imei) -> Option<&str> {
        self.claims.owner(imei).map(|index| self.names[index].as_str())
    }

    /// The name of the customer that claims exactly this pattern.
    pub fn claimant(&self, pattern: Pattern) -> Option<&str> {
        self.claims.get(pattern).map(|index| self.names[index].as_str())
    }

    /// Every pattern with its customer's name, in no order.
    pub fn all_claims(&self) -> impl ExactSizeIterator<Item = (Pattern, &str)> {
        self.claims.iter().map(|(pattern, index)| (pattern, self.names[index].as_str()))
    }

    pub fn has_same_claims_as(&self, other: &Self) -> bool {
        self.all_claims().len() == other.all_claims().len()
            && self.all_claims().all(|(pattern, name)| other.claimant(pattern) == Some(name))
    }

    /// The customer's MT policy, or the default policy for a device that has no customer.
    pub fn mt_policy(&self, customer: Option<&str>) -> MtPolicy {
        customer
            .and_then(|name| self.customers.get(name))
            .map(|customer| customer.mt)
            .unwrap_or_default()
    }
}
