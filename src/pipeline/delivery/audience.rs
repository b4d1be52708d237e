//! The customers whose events a sink may deliver.
//!
//! An event lists its sinks by name, and a name may be given to another address while the event
//! waits. So a sink delivers an event only if the event's customer has listed the sink at its
//! current address. If the saved audience is old or missing, the sink can only deliver less.

use std::collections::BTreeSet;

use burstline_core::event::Id;
use serde::{Deserialize, Serialize};

/// How many former customers a sink remembers. These no longer list it.
const FORMER_CUSTOMERS: usize = 1000;

/// The customers that list a sink, or have listed it, at one address.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Audience {
    /// A hash of the address. See [`crate::sinks::Target::destination`].
    destination: Id,
    customers: BTreeSet<String>,
}

impl Audience {
    /// Makes the audience from the `customers` that list the sink now. It keeps those of `earlier`
    /// if the destination is the same.
    pub fn new(destination: Id, mut customers: BTreeSet<String>, earlier: Option<&Self>) -> Self {
        if let Some(earlier) = earlier.filter(|earlier| earlier.destination == destination) {
            let former = earlier.customers.difference(&customers).take(FORMER_CUSTOMERS);
            customers.extend(former.cloned().collect::<Vec<_>>());
        }
        Self { destination, customers }
    }

    pub fn has(&self, customer: &str) -> bool {
        self.customers.contains(customer)
    }
}
