//! Which customers' events a sink may carry.
//!
//! An event names its sinks by name, and a name may be given to another address while the event
//! waits. So a sink carries an event only if the event's customer has listed the sink at its present
//! address. A record of that which is old or missing can only make the sink carry less.

use std::collections::BTreeSet;

use burstline_core::event::Id;
use serde::{Deserialize, Serialize};

/// How many customers a sink remembers that do not list it any more.
const FORMER_CUSTOMERS: usize = 1000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Audience {
    /// See [`crate::sinks::Target::destination`].
    destination: Id,
    customers: BTreeSet<String>,
}

impl Audience {
    /// `customers` list the sink now. Those of `earlier` stay if the destination is the same.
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
