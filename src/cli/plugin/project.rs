//! The conventions of a plugin's folder.

use std::path::{Path, PathBuf};

use anyhow::Context;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Language {
    Rust,
    #[value(alias = "py")]
    Python,
    #[value(alias = "javascript")]
    Js,
}

impl Language {
    pub fn of(folder: &Path) -> anyhow::Result<Self> {
        let markers =
            [("Cargo.toml", Self::Rust), ("app.py", Self::Python), ("plugin.js", Self::Js)];
        let found = markers.into_iter().find(|(marker, _)| folder.join(marker).exists());
        found.map(|(_, language)| language).with_context(|| {
            format!(
                "{} has no Cargo.toml, app.py or plugin.js; name a plugin's folder, or make one with `burstline plugin new`",
                folder.display()
            )
        })
    }
}

/// Where the built plugin goes: into the folder, under the folder's name.
pub fn output(folder: &Path) -> anyhow::Result<PathBuf> {
    let whole =
        folder.canonicalize().with_context(|| format!("cannot find {}", folder.display()))?;
    let mut name = whole.file_name().unwrap_or("plugin".as_ref()).to_owned();
    name.push(".wasm");
    Ok(folder.join(name))
}
