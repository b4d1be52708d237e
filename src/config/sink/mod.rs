//! `[sinks.NAME]`

mod services;
mod webhook;

use std::path::{Path, PathBuf};
use std::time::Duration;

use burstline_core::event::{Id, Kind};
use burstline_core::values;
use serde::{Deserialize, Deserializer};
pub use services::{MqttSink, NatsLogin, NatsSink, PostgresSink};
pub use webhook::{WebhookFormat, WebhookSink};

/// The keys that every type of sink has.
pub(super) const SHARED_KEYS: &[&str] = &["types", "max_backlog", "max_attempts"];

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
    /// After this many failed attempts an event becomes a dead letter. If absent, it is tried
    /// without end. With a low value, a short fault of the receiver makes many dead letters.
    #[serde(default, deserialize_with = "some_attempts")]
    pub max_attempts: Option<usize>,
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
        let target = Target::File(FileSink { path });
        Self { target, types: None, max_backlog: usual_backlog(), max_attempts: None }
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
            Target::File(_) | Target::Stdout(_) => require(
                self.max_attempts.is_none(),
                "max_attempts",
                "this type of sink never fails for just one event; remove the key",
            ),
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

    /// A hash of the keys that decide who receives the events. It is stored, so a change to how it
    /// is made counts as a new address for every sink.
    pub fn destination(&self) -> Id {
        let mut parts = vec![self.name().as_bytes()];
        let (url, username) = match self {
            Self::File(sink) => {
                parts.push(sink.path.as_os_str().as_encoded_bytes());
                (None, None)
            }
            Self::Stdout(_) => (None, None),
            Self::Webhook(sink) => {
                // One URL may serve many accounts, which a header tells apart.
                for (name, value) in &sink.headers {
                    parts.extend([name.as_str().as_bytes(), value.as_bytes()]);
                }
                (Some(&sink.url), None)
            }
            Self::Mqtt(sink) => {
                parts.push(sink.topic.0.as_bytes());
                (Some(&sink.url), sink.username.as_deref())
            }
            Self::Nats(sink) => {
                parts.push(sink.subject.0.as_bytes());
                parts.extend(sink.token.iter().map(|token| token.expose().as_bytes()));
                let credentials = sink.credentials_file.iter();
                parts.extend(credentials.map(|path| path.as_os_str().as_encoded_bytes()));
                (Some(&sink.url), sink.username.as_deref())
            }
            Self::Postgres(sink) => {
                parts.push(sink.table.as_bytes());
                (Some(&sink.url), sink.username.as_deref())
            }
        };
        let url = url.map(|url| url.expose().as_str());
        parts.extend([url, username].map(|text| text.unwrap_or_default().as_bytes()));
        Id::hash(&[&parts.join(&0)])
    }

    /// How many connections it uses at once, at most.
    pub fn connections(&self) -> u32 {
        match self {
            Self::File(_) | Self::Stdout(_) => 0,
            Self::Webhook(webhook) => webhook.concurrency as u32,
            Self::Mqtt(_) | Self::Nats(_) | Self::Postgres(_) => 1,
        }
    }

    /// The same, set to use no more than `connections`.
    pub fn limited_to(&self, connections: u32) -> Self {
        let mut target = self.clone();
        if let Self::Webhook(webhook) = &mut target {
            webhook.concurrency = webhook.concurrency.min(connections as usize);
        }
        target
    }

    fn carries_whole_events(&self) -> bool {
        !matches!(self, Self::Webhook(webhook) if webhook.format != WebhookFormat::Json)
    }

    fn possible_types(&self) -> &'static [Kind] {
        if self.carries_whole_events() { &[Kind::Mo, Kind::Mt] } else { &[Kind::Mo] }
    }
}

fn some_attempts<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<usize>, D::Error> {
    values::count::<_, 1, 1_000_000>(deserializer).map(Some)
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
