//! `[customers.NAME]`

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use burstline_core::values;
use burstline_core::values::Secret;
use serde::Deserialize;

use super::claims::Pattern;
use super::mt::MtPolicy;

/// Some devices, the plugin that decodes them and the sinks that get their events.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Customer {
    /// IMEIs, prefixes that end in `*`, or `*` for every device.
    pub devices: Vec<Pattern>,
    /// A CSV file or plain list of further devices.
    pub devices_file: Option<PathBuf>,
    /// Without one, events carry the payload and no records.
    pub plugin: Option<PluginSource>,
    /// Handed to the plugin as a JSON object.
    #[serde(deserialize_with = "super::json_object")]
    pub settings: String,
    /// Without any, the customer's events stay in the event log.
    pub sinks: Vec<String>,
    /// Gives API access to this customer alone.
    pub token: Option<Secret>,
    /// A device that has had no session for longer counts as overdue.
    #[serde(deserialize_with = "values::some_duration")]
    pub expect_every: Option<Duration>,
    pub limits: Limits,
    pub mt: MtPolicy,
}

impl Default for Customer {
    fn default() -> Self {
        Self {
            devices: Vec::new(),
            devices_file: None,
            plugin: None,
            settings: "{}".to_owned(),
            sinks: Vec::new(),
            token: None,
            expect_every: None,
            limits: Limits::default(),
            mt: MtPolicy::default(),
        }
    }
}

/// Where a plugin comes from.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(from = "String")]
pub enum PluginSource {
    Bundled(String),
    File(PathBuf),
}

impl PluginSource {
    /// The plugin's name in events. Device state is kept under it, so it outlives a rebuild.
    pub fn name(&self) -> String {
        match self {
            Self::Bundled(name) => name.clone(),
            Self::File(path) => path.file_stem().unwrap_or_default().to_string_lossy().into_owned(),
        }
    }

    pub fn anchor(&mut self, folder: &Path) {
        if let Self::File(path) = self {
            *path = folder.join(&path);
        }
    }
}

impl fmt::Display for PluginSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bundled(name) => f.write_str(name),
            Self::File(path) => path.display().fmt(f),
        }
    }
}

impl From<String> for PluginSource {
    fn from(text: String) -> Self {
        if text.contains(['/', '.']) {
            Self::File(text.into())
        } else {
            Self::Bundled(text.trim().to_lowercase())
        }
    }
}

/// `[customers.NAME.limits]`: what the customer's plugin may use.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Limits {
    /// Roughly the WebAssembly instructions of one call. A busy host does not use it up faster.
    #[serde(deserialize_with = "values::count::<_, 1, { 1 << 50 }>")]
    pub fuel: usize,
    /// Of one instance. Each decode worker may hold an instance.
    #[serde(deserialize_with = "values::size::<_, { 64 << 10 }, { 4 << 30 }>")]
    pub memory: usize,
    /// Customers share a compiled plugin only if they have the same value.
    #[serde(deserialize_with = "values::size::<_, { 16 << 10 }, { Limits::MAX_STACK as u64 }>")]
    pub stack: usize,
    /// All that one call returns, apart from state.
    #[serde(deserialize_with = "values::size::<_, 64, { 1 << 20 }>")]
    pub output: usize,
    /// Of one message.
    #[serde(deserialize_with = "values::count::<_, 1, 20_000>")]
    pub records: usize,
    /// Of one device. The server holds all live state in memory.
    #[serde(deserialize_with = "values::size::<_, 0, { 1 << 20 }>")]
    pub state: usize,
    /// Lines a second. Further lines are dropped and counted.
    #[serde(deserialize_with = "values::count::<_, 0, 100_000>")]
    pub log_rate: usize,
    /// Processor time of one call, to the nearest 100 ms: a backstop for what fuel does not measure.
    #[serde(deserialize_with = "values::duration")]
    pub timeout: Duration,
}

impl Limits {
    pub const MAX_STACK: usize = 8 << 20;
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            fuel: 100_000_000,
            memory: 64 << 20,
            stack: 1 << 20,
            output: 256 << 10,
            records: 1000,
            state: 8 << 10,
            log_rate: 20,
            timeout: Duration::from_secs(10),
        }
    }
}
