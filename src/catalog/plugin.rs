//! Where a customer's plugin comes from: a file, or the binary itself.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow};
use burstline_core::text;
use burstline_wasm::{Code, Limits, Plugin, Runtime};
use bytesize::ByteSize;
use serde::Deserialize;

use crate::system::files;

const MAX_FILE: ByteSize = ByteSize::mib(128);

macro_rules! bundle {
    ($($name:literal),*) => {
        [$(($name, include_bytes!(concat!("../../plugins/dist/", $name, ".wasm")))),*]
    };
}

/// The plugins inside the binary. `scripts/build-plugins` makes their files.
static BUNDLED: [(&str, &[u8]); 5] =
    bundle!["artemis-global-tracker", "layout", "mavlink", "microswift", "openmetbuoy"];

pub fn bundled_plugins() -> impl Iterator<Item = &'static str> {
    BUNDLED.iter().map(|(name, _)| *name)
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

    fn read(&self) -> anyhow::Result<Cow<'static, [u8]>> {
        match self {
            Self::Bundled(name) => {
                let found = BUNDLED.iter().find(|(bundled, _)| bundled == name);
                found.map(|(_, bytes)| Cow::from(*bytes)).with_context(|| {
                    let fix = text::suggest(name, bundled_plugins());
                    format!("no plugin `{name}` is bundled; {fix} (a file's name ends in .wasm)")
                })
            }
            Self::File(path) => files::read_limited(path, MAX_FILE)
                .map(Cow::from)
                .with_context(|| format!("cannot read {self}")),
        }
    }

    pub fn resolve_paths(&mut self, folder: &Path) {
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

/// One round of loading plugins, in which each file is read once.
pub struct Loader<'a> {
    runtime: &'a mut Runtime,
    /// The code that this round has compiled, by source and stack size.
    compiled: HashMap<(PluginSource, usize), Arc<Code>>,
}

impl<'a> Loader<'a> {
    pub fn new(runtime: &'a mut Runtime) -> Self {
        Self { runtime, compiled: HashMap::new() }
    }

    /// Loads `source` for a customer, and lets the plugin check its settings.
    pub fn load(
        &mut self,
        source: &PluginSource,
        customer: &str,
        settings: &str,
        limits: Limits,
    ) -> anyhow::Result<Arc<Plugin>> {
        let key = (source.clone(), limits.stack);
        let code = match self.compiled.get(&key) {
            Some(code) => code.clone(),
            None => self
                .runtime
                .compile(&source.read()?, limits.stack)
                .with_context(|| format!("cannot load {source}"))?,
        };
        self.compiled.insert(key, code.clone());
        Plugin::start(code, source.name(), customer, settings.to_owned(), limits)
            .map_err(|fault| anyhow!("{source} {fault}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_misspelt_name_is_refused_with_the_fix() {
        let error = PluginSource::Bundled("openmetbouy".into()).read().unwrap_err();
        assert!(error.to_string().contains("did you mean `openmetbuoy`?"));
    }
}
