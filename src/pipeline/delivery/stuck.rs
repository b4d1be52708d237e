//! Events that have failed and wait for another attempt: listing them, and giving up on them.

use std::collections::BTreeMap;

use burstline_core::event::{Id, ImeiText};
use burstline_core::time::Time;
use burstline_directip::Imei;
use burstline_log::Offset;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::sinks::Outgoing;

/// An event that has failed, and that blocks its device's later events.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct StuckEvent {
    /// The event's own id.
    pub id: Id,
    pub revision: u32,
    pub sink: String,
    pub customer: String,
    #[schema(value_type = ImeiText)]
    pub imei: Imei,
    /// When it first failed. This and `attempts` reset when the sink restarts.
    pub since: Time,
    pub attempts: u32,
    /// Why the last attempt failed.
    pub reason: String,
}

/// A filter for stuck events. A field that is `None` matches every event.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct StuckFilter {
    pub sink: Option<String>,
    pub customer: Option<String>,
    pub id: Option<Id>,
}

impl StuckFilter {
    fn matches(&self, event: &StuckEvent) -> bool {
        self.sink.as_ref().is_none_or(|sink| *sink == event.sink)
            && self.customer.as_ref().is_none_or(|customer| *customer == event.customer)
            && self.id.is_none_or(|id| id == event.id)
    }
}

/// The result of skipping stuck events.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Skipped {
    /// How many are no longer stuck. They are dead letters now, unless a running attempt delivered
    /// them.
    pub skipped: usize,
    /// How many are still in an attempt. They become dead letters if it fails.
    pub pending: usize,
}

/// The stuck events of one sink: the first of each request that has failed.
#[derive(Default)]
pub struct StuckEvents(BTreeMap<Offset, Entry>);

struct Entry {
    event: StuckEvent,
    /// The operator has asked for it to become a dead letter.
    is_skipped: bool,
}

impl StuckEvents {
    pub fn note_failure(&mut self, sink: &str, event: &Outgoing, reason: String) {
        let new = || Entry {
            event: StuckEvent {
                id: event.id,
                revision: event.revision,
                sink: sink.to_owned(),
                customer: event.customer.clone(),
                imei: event.imei,
                since: Time::now(),
                attempts: 0,
                reason: String::new(),
            },
            is_skipped: false,
        };
        let stuck = &mut self.0.entry(event.offset).or_insert_with(new).event;
        (stuck.attempts, stuck.reason) = (stuck.attempts.saturating_add(1), reason);
    }

    pub fn remove(&mut self, offset: Offset) {
        self.0.remove(&offset);
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn matching<'a>(&'a self, filter: &'a StuckFilter) -> impl Iterator<Item = &'a StuckEvent> {
        self.0.values().map(|entry| &entry.event).filter(|event| filter.matches(event))
    }

    /// Marks the matching events for the sink driver, and returns their number.
    pub fn skip(&mut self, filter: &StuckFilter) -> usize {
        for entry in self.0.values_mut() {
            entry.is_skipped |= filter.matches(&entry.event);
        }
        self.pending(filter)
    }

    /// How many matching events are marked and not settled yet.
    pub fn pending(&self, filter: &StuckFilter) -> usize {
        self.0.values().filter(|entry| entry.is_skipped && filter.matches(&entry.event)).count()
    }

    /// Why the event last failed, if it is marked.
    pub fn skipped(&self, offset: Offset) -> Option<&str> {
        self.0.get(&offset).filter(|entry| entry.is_skipped).map(|entry| &*entry.event.reason)
    }
}
