//! `[sinks.NAME]`

mod address;
mod services;
mod signing;
mod template;
mod webhook;

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

use super::values;
use crate::event::Kind;
pub use address::Address;
pub use services::{MqttSink, NatsLogin, NatsSink, PostgresSink};
pub use webhook::{WebhookFormat, WebhookSink};

/// The keys that every type of sink has.
pub(super) const SHARED_KEYS: &[&str] = &["types", "max_backlog"];

/// A key of the sink's table, and what is wrong with it.
type Mistake = (&'static str, &'static str);

/// Somewhere that events go.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sink {
    #[serde(rename = "type")]
    pub target: Target,
    /// The types of event that it gets. If absent, all that it can carry.
    types: Option<Vec<Kind>>,
    /// How much of the event log is kept for it while it is behind.
    #[serde(default = "usual_backlog")]
    #[serde(deserialize_with = "values::size::<_, { 64 << 10 }, { 1 << 50 }>")]
    pub max_backlog: usize,
}

/// The table's `type`, with the keys that belong to it.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Target {
    File(FileSink),
    Stdout(StdoutSink),
    Webhook(WebhookSink),
    Mqtt(MqttSink),
    Nats(NatsSink),
    Postgres(PostgresSink),
}

/// One JSON object a line.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FileSink {
    /// Created with its folder if missing. No other sink may write to it.
    pub path: PathBuf,
}

/// One JSON object a line, on the server's standard output.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StdoutSink {}

impl Sink {
    /// A file sink with every default.
    pub fn file(path: PathBuf) -> Self {
        Self { target: Target::File(FileSink { path }), types: None, max_backlog: usual_backlog() }
    }

    /// Whether a receiver can tell a replayed event from a new message.
    pub fn shows_revisions(&self) -> bool {
        self.target.carries_whole_events()
    }

    /// The types of event that it gets.
    pub fn types(&self) -> &[Kind] {
        self.types.as_deref().unwrap_or(self.target.possible_types())
    }

    pub(super) fn anchor(&mut self, folder: &Path) {
        let paths = match &mut self.target {
            Target::File(file) => [Some(&mut file.path), None],
            Target::Stdout(_) => [None, None],
            Target::Webhook(WebhookSink { ca_file, .. })
            | Target::Mqtt(MqttSink { ca_file, .. })
            | Target::Postgres(PostgresSink { ca_file, .. }) => [ca_file.as_mut(), None],
            Target::Nats(nats) => [nats.ca_file.as_mut(), nats.credentials_file.as_mut()],
        };
        for path in paths.into_iter().flatten() {
            *path = folder.join(&path);
        }
    }

    pub(super) fn check(&self) -> Result<(), Mistake> {
        let is_possible = |kind| self.target.possible_types().contains(kind);
        match self.types() {
            [] => return Err(("types", "this lets no event through; list `mo`, `mt` or both")),
            types if types.contains(&Kind::Rejected) => {
                return Err(("types", "`rejected` events have no customer, so no sink gets them"));
            }
            types if !types.iter().all(is_possible) => {
                return Err(("types", "this `format` carries only `mo`; use `json` for `mt`"));
            }
            _ => {}
        }
        match &self.target {
            Target::File(_) | Target::Stdout(_) => Ok(()),
            Target::Webhook(webhook) => webhook.check(),
            Target::Mqtt(mqtt) => mqtt.check(),
            Target::Nats(nats) => nats.check(),
            Target::Postgres(postgres) => postgres.check(),
        }
    }
}

impl Target {
    /// The value of `type`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::File(_) => "file",
            Self::Stdout(_) => "stdout",
            Self::Webhook(_) => "webhook",
            Self::Mqtt(_) => "mqtt",
            Self::Nats(_) => "nats",
            Self::Postgres(_) => "postgres",
        }
    }

    /// The file with the only certificate authorities that it trusts.
    pub fn ca_file(&self) -> Option<&Path> {
        match self {
            Self::File(_) | Self::Stdout(_) => None,
            Self::Webhook(WebhookSink { ca_file, .. })
            | Self::Mqtt(MqttSink { ca_file, .. })
            | Self::Nats(NatsSink { ca_file, .. })
            | Self::Postgres(PostgresSink { ca_file, .. }) => ca_file.as_deref(),
        }
    }

    fn carries_whole_events(&self) -> bool {
        !matches!(self, Self::Webhook(webhook) if webhook.format != WebhookFormat::Json)
    }

    fn possible_types(&self) -> &'static [Kind] {
        if self.carries_whole_events() { &[Kind::Mo, Kind::Mt] } else { &[Kind::Mo] }
    }
}

fn usual_backlog() -> usize {
    10 << 30
}

fn usual_timeout() -> Duration {
    Duration::from_secs(15)
}

fn require(holds: bool, key: &'static str, rule: &'static str) -> Result<(), Mistake> {
    if holds { Ok(()) } else { Err((key, rule)) }
}
