//! How each sink is doing: what it reports, and what the operator sees.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::feed::Outgoing;
use super::post::Post;
use crate::index::Index;
use crate::log::Position;
use crate::metrics::Counter;
use crate::text;
use crate::time::Time;

/// A sink logs one failure and one dead letter in this time at most.
const LOG_INTERVAL: Duration = Duration::from_secs(60);

/// A view of the running sinks. Clones share it.
#[derive(Clone)]
pub struct Monitor(Arc<Post>);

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
        let errors = self.last_error.take().into_iter().chain(other.last_error);
        self.last_error = errors.max_by_key(|error| error.time);
    }
}

impl Monitor {
    pub(super) fn new(post: Arc<Post>) -> Self {
        Self(post)
    }

    /// By name.
    pub fn status(&self, index: &Index) -> anyhow::Result<Vec<SinkStatus>> {
        let (now, letters) = (Time::now(), index.dead_letter_counts()?);
        let healths: Vec<_> =
            self.0.table.lock().inboxes.values().map(|inbox| inbox.health.clone()).collect();
        let status = |health: &Health| SinkStatus {
            name: health.name.clone(),
            kind: health.kind.to_owned(),
            delivered: health.delivered.get(),
            dead_letters: letters.get(&health.name).copied().unwrap_or(0),
            lag_bytes: health.oldest.map_or(0, |(position, _)| self.0.log.bytes_after(position)),
            lag_seconds: health.oldest.map_or(0.0, |(_, due)| now.since(due).as_secs_f64()),
            last_error: health.last_error.clone(),
            failing: health.failing,
        };
        let mut all: Vec<_> = healths.iter().map(|health| status(&health.lock())).collect();
        all.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(all)
    }

    /// Where each would go on after a crash. Waits for a save that is under way.
    pub fn cursors(&self) -> anyhow::Result<BTreeMap<String, Position>> {
        self.0.saved_cursors()
    }
}

/// What one sink has reported.
pub struct Health {
    name: String,
    kind: &'static str,
    pub delivered: Arc<Counter>,
    /// The position of its oldest undelivered event, and since when that is due.
    pub oldest: Option<(Position, Time)>,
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
                "sink {}: {message}; its events are kept, and it is tried again",
                self.name
            );
            self.owes_good_news = true;
        }
        self.failing = true;
        self.last_error = Some(LastError { time: Time::now(), message });
    }

    pub fn recover(&mut self) {
        self.failing = false;
        if std::mem::take(&mut self.owes_good_news) {
            tracing::info!("sink {} works again", self.name);
        }
    }

    pub fn refuse(&mut self, event: &Outgoing, reason: &str) {
        let message = format!("event {} is a dead letter: {reason}", event.id);
        if is_due(&mut self.letter_logged) {
            tracing::warn!("sink {}: {message}; see `burstline dead-letters list`", self.name);
        }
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
