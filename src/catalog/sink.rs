//! `[sinks.NAME]`: the keys that every type of sink has.

use std::path::{Path, PathBuf};

use burstline_core::event::Kind;
use burstline_core::values;
use serde::{Deserialize, Deserializer};

use crate::sinks::file::FileKeys;
use crate::sinks::{KeyError, Target, require};

/// The keys that every type of sink has.
pub const SHARED_SINK_KEYS: &[&str] = &["types", "max_backlog", "max_attempts"];

/// A destination for events.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sink {
    #[serde(rename = "type")]
    pub target: Target,
    /// The types of event that the sink gets. The default is all that it can carry.
    types: Option<Vec<Kind>>,
    /// How much of the event log is kept for the sink while it is behind.
    #[serde(default = "default_backlog")]
    #[serde(deserialize_with = "values::size::<_, { 64 << 10 }, { 1 << 50 }>")]
    pub max_backlog: usize,
    /// The number of failed attempts after which an event becomes a dead letter. By default there
    /// is no limit. With a low value, a short outage of the receiver makes many dead letters.
    #[serde(default, deserialize_with = "some_attempts")]
    pub max_attempts: Option<usize>,
}

impl Sink {
    /// A file sink with every default.
    pub fn file(path: PathBuf) -> Self {
        let target = Target::File(FileKeys { path });
        Self { target, types: None, max_backlog: default_backlog(), max_attempts: None }
    }

    /// Whether a receiver can tell a replayed event from a new message.
    pub fn shows_revisions(&self) -> bool {
        self.target.keys().carries_whole_events()
    }

    /// The types of event that the sink gets.
    pub fn types(&self) -> &[Kind] {
        self.types.as_deref().unwrap_or(self.possible_types())
    }

    pub fn resolve_paths(&mut self, folder: &Path) {
        for path in self.target.keys_mut().paths() {
            *path = folder.join(&path);
        }
    }

    pub fn check(&self) -> Result<(), KeyError> {
        let is_possible = |kind| self.possible_types().contains(kind);
        match self.types() {
            [] => {
                return Err(KeyError::new(
                    "types",
                    "this lets no event through; list `mo`, `mt` or both",
                ));
            }
            types if types.contains(&Kind::Rejected) => {
                return Err(KeyError::new(
                    "types",
                    "`rejected` events have no customer, so no sink gets them",
                ));
            }
            types if !types.iter().all(is_possible) => {
                return Err(KeyError::new(
                    "types",
                    "this `format` carries only `mo`; use `json` for `mt`",
                ));
            }
            _ => {}
        }
        require(
            self.max_attempts.is_none() || self.target.keys().can_fail_for_one_event(),
            "max_attempts",
            "this type of sink never fails for just one event; remove the key",
        )?;
        self.target.keys().check()
    }

    fn possible_types(&self) -> &'static [Kind] {
        if self.target.keys().carries_whole_events() { &[Kind::Mo, Kind::Mt] } else { &[Kind::Mo] }
    }
}

fn some_attempts<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<usize>, D::Error> {
    values::count::<_, 1, 1_000_000>(deserializer).map(Some)
}

fn default_backlog() -> usize {
    10 << 30
}
