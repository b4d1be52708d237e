//! The conventions of a plugin's folder.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, bail};

use crate::catalog::PluginSource;
use crate::system::files::folder_of;

/// The entries of a project's top folder that are not sources of the plugin.
const NOT_SOURCES: &[&str] =
    &["bindings", "eslint.config.js", "node_modules", "target", "test", "tests", "types", "venv"];

/// A language that a plugin project can be written in.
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

    /// The name endings of the language's source files.
    fn sources(self) -> &'static [&'static str] {
        match self {
            Self::Rust => &[".rs", ".wit", "Cargo.toml", "Cargo.lock"],
            Self::Python => &[".py", ".wit"],
            Self::Js => &[".js", ".mjs", ".wit", "package.json"],
        }
    }
}

/// Returns the path of the built plugin: in the folder, and named after the folder.
pub fn output(folder: &Path) -> anyhow::Result<PathBuf> {
    let whole =
        folder.canonicalize().with_context(|| format!("cannot find {}", folder.display()))?;
    let mut name = whole.file_name().unwrap_or("plugin".as_ref()).to_owned();
    name.push(".wasm");
    Ok(folder.join(name))
}

/// Fails if `plugin` is what its project builds, and a source file has changed since.
pub fn check_fresh(plugin: &PluginSource) -> anyhow::Result<()> {
    let PluginSource::File(path) = plugin else { return Ok(()) };
    let folder = folder_of(path);
    if let Ok(language) = Language::of(folder)
        && output(folder).is_ok_and(|output| output.file_name() == path.file_name())
        && let Some(built) = modified(path)
        && let Some(source) = changed_source(folder, NOT_SOURCES, language, built)
    {
        bail!("{} is newer than {plugin}; run `burstline plugin build`", source.display());
    }
    Ok(())
}

fn changed_source(
    folder: &Path,
    skipped: &[&str],
    language: Language,
    since: SystemTime,
) -> Option<PathBuf> {
    fs::read_dir(folder).ok()?.flatten().find_map(|entry| {
        let (name, path) = (entry.file_name().into_string().ok()?, entry.path());
        if name.starts_with('.') || skipped.contains(&name.as_str()) {
            return None;
        }
        if entry.file_type().ok()?.is_dir() {
            return changed_source(&path, &[], language, since);
        }
        let is_source = language.sources().iter().any(|end| name.ends_with(end));
        (is_source && modified(&path)? > since).then_some(path)
    })
}

fn modified(path: &Path) -> Option<SystemTime> {
    fs::metadata(path).and_then(|file| file.modified()).ok()
}
