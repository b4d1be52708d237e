//! How each sink is doing: what it reports, and what the operator sees.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use burstline_core::text;
use burstline_core::time::Time;
use burstline_log::Offset;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use utoipa::ToSchema;

use super::router::Router;
use super::runner::PACE;
use super::stuck::{Skipped, StuckEvent, StuckEvents, StuckFilter};
use crate::sinks::Outgoing;
use crate::storage::index::Index;
use crate::telemetry::metrics::Counter;

/// A sink logs one failure and one dead letter in this time at most.
const LOG_INTERVAL: Duration = Duration::from_secs(60);

/// How long a skip waits for attempts that are under way. Another node waits three seconds for it.
const SKIP_WAIT: Duration = Duration::from_secs(2);

/// A view of the running sinks. Clones share it.
#[derive(Clone)]
pub struct Monitor(Arc<Router>);

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct SinkStatus {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: String,
    /// Events, since the start.
    pub delivered: u64,
    pub dead_letters: i64,
    /// How much of the event log lies after its oldest undelivered event.
    pub lag_bytes: u64,
    /// The age of that event.
    pub lag_seconds: f64,
    /// It stays when the sink has recovered.
    pub last_error: Option<LastError>,
    /// Whether something has failed and is still to be tried again.
    pub failing: bool,
    /// How many events have failed and wait for another attempt. A batch counts as one.
    #[serde(default)]
    pub stuck: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct LastError {
    pub time: Time,
    pub message: String,
}

impl SinkStatus {
    /// Adds what another node says of the same sink.
    pub fn merge(&mut self, other: Self) {
        self.delivered += other.delivered;
        self.lag_bytes = self.lag_bytes.max(other.lag_bytes);
        self.lag_seconds = self.lag_seconds.max(other.lag_seconds);
        self.failing |= other.failing;
        self.stuck += other.stuck;
        let errors = self.last_error.take().into_iter().chain(other.last_error);
        self.last_error = errors.max_by_key(|error| error.time);
    }
}

impl Monitor {
    pub(super) fn new(router: Arc<Router>) -> Self {
        Self(router)
    }

    /// By name.
    pub fn status(&self, index: &Index) -> anyhow::Result<Vec<SinkStatus>> {
        let (now, letters) = (Time::now(), index.dead_letter_counts()?);
        let status = |health: &Health| SinkStatus {
            name: health.name.clone(),
            kind: health.kind.to_owned(),
            delivered: health.delivered.get(),
            dead_letters: letters.get(&health.name).copied().unwrap_or(0),
            lag_bytes: health.oldest.map_or(0, |(offset, _)| self.0.log.bytes_after(offset)),
            lag_seconds: health.oldest.map_or(0.0, |(_, due)| now.since(due).as_secs_f64()),
            last_error: health.last_error.clone(),
            failing: health.failing,
            stuck: health.stuck.count(),
        };
        let mut all: Vec<_> = self.healths().iter().map(|health| status(&health.lock())).collect();
        all.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(all)
    }

    /// Where each would go on after a crash. Waits for a save that is under way.
    pub fn cursors(&self) -> anyhow::Result<BTreeMap<String, Offset>> {
        self.0.saved_cursors()
    }

    /// The `limit` events that have been stuck longest, oldest first.
    pub fn stuck(&self, filter: &StuckFilter, limit: usize) -> Vec<StuckEvent> {
        let mut oldest = Vec::new();
        for health in self.healths() {
            oldest.extend(health.lock().stuck.matching(filter).cloned());
            oldest.sort_by_key(|event| event.since);
            oldest.truncate(limit);
        }
        oldest
    }

    /// Has the matching stuck events made dead letters, and waits a little for that to be durable.
    pub async fn skip(&self, filter: &StuckFilter) -> Skipped {
        let (healths, give_up) = (self.healths(), Instant::now() + SKIP_WAIT);
        let chosen: usize = healths.iter().map(|health| health.lock().stuck.skip(filter)).sum();
        self.0.table.lock().inboxes.values().for_each(|inbox| inbox.skips.notify_one());
        loop {
            let pending = healths.iter().map(|health| health.lock().stuck.pending(filter)).sum();
            if pending == 0 || Instant::now() >= give_up {
                return Skipped { skipped: chosen.saturating_sub(pending), pending };
            }
            sleep(PACE).await;
        }
    }

    fn healths(&self) -> Vec<Arc<Mutex<Health>>> {
        self.0.table.lock().inboxes.values().map(|inbox| inbox.health.clone()).collect()
    }
}

/// What one sink has reported.
pub struct Health {
    name: String,
    kind: &'static str,
    pub delivered: Arc<Counter>,
    /// The position of its oldest undelivered event, and since when that is due.
    pub oldest: Option<(Offset, Time)>,
    pub stuck: StuckEvents,
    last_error: Option<LastError>,
    failing: bool,
    /// The log's last word on this sink is that it fails.
    owes_good_news: bool,
    failure_logged: Option<Instant>,
    letter_logged: Option<Instant>,
}

impl Health {
    pub fn new(name: &str, kind: &'static str, delivered: Arc<Counter>) -> Self {
        Self {
            name: name.to_owned(),
            kind,
            delivered,
            oldest: None,
            stuck: StuckEvents::default(),
            last_error: None,
            failing: false,
            owes_good_news: false,
            failure_logged: None,
            letter_logged: None,
        }
    }

    pub fn fail(&mut self, error: &anyhow::Error) {
        let message = text::describe(error);
        if is_due(&mut self.failure_logged) {
            tracing::warn!(
                sink = %self.name,
                "cannot deliver: {message}; the events are kept, and tried again"
            );
            self.owes_good_news = true;
        }
        self.failing = true;
        self.last_error = Some(LastError { time: Time::now(), message });
    }

    pub fn recover(&mut self) {
        self.failing = false;
        if std::mem::take(&mut self.owes_good_news) {
            tracing::info!(sink = %self.name, "the sink works again");
        }
    }

    pub fn note_stuck(&mut self, event: &Outgoing, reason: &str) {
        let (Outgoing { imei, customer, id, .. }, sink) = (event, &self.name);
        tracing::debug!(%imei, %customer, %sink, event = %id, "not delivered: {reason}");
        self.stuck.note_failure(sink, event, reason.to_owned());
    }

    pub fn note_dead_letter(&mut self, event: &Outgoing, reason: &str) {
        let (Outgoing { imei, customer, id, .. }, sink) = (event, &self.name);
        if is_due(&mut self.letter_logged) {
            tracing::warn!(
                %imei, %customer, %sink, event = %id,
                "the event is a dead letter: {reason}; see `burstline dead-letters list`"
            );
        } else {
            tracing::debug!(
                %imei, %customer, %sink, event = %id, "the event is a dead letter: {reason}"
            );
        }
        let message = format!("event {id} is a dead letter: {reason}");
        self.last_error = Some(LastError { time: Time::now(), message });
    }
}

fn is_due(logged: &mut Option<Instant>) -> bool {
    let is_due = logged.is_none_or(|at| at.elapsed() >= LOG_INTERVAL);
    if is_due {
        *logged = Some(Instant::now());
    }
    is_due
}
