//! `burstline plugin new`. A project carries its own copy of the SDK and the interface.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use include_dir::{Dir, include_dir};

use super::project::Language;

static RUST: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/plugins/templates/rust");
static PYTHON: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/plugins/templates/python");
static JS: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/plugins/templates/js");

/// The arguments of `burstline plugin new`.
#[derive(clap::Args)]
pub struct Args {
    /// The folder to create. Its last component is the plugin's name
    name: PathBuf,
    /// The language of the project
    #[arg(long, value_enum, ignore_case = true, default_value_t = Language::Rust)]
    lang: Language,
}

pub fn run(Args { name: folder, lang }: &Args) -> anyhow::Result<()> {
    let name = folder.file_name().unwrap_or_default().to_string_lossy();
    let is_plain = name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    ensure!(
        is_plain,
        "a plugin's name starts with a letter and has only letters, digits, `-` and `_`"
    );
    let shown = folder.display();
    let is_free =
        fs::read_dir(folder).map_or(!folder.exists(), |mut entries| entries.next().is_none());
    ensure!(is_free, "{shown} exists; choose another name");

    let (template, set_up) = match lang {
        Language::Rust => (&RUST, "rustup target add wasm32-unknown-unknown"),
        Language::Python => (&PYTHON, "pip install componentize-py"),
        Language::Js => (&JS, "npm install"),
    };
    copy(template, folder, &name).with_context(|| format!("cannot write {shown}"))?;
    let steps =
        format!("cd {shown}\n  {set_up}\n  burstline plugin build\n  burstline plugin test");
    Ok(writeln!(io::stdout(), "Made {shown}. Next:\n  {steps}")?)
}

/// Copies a template. A name ends in `.tmpl` if Cargo or Git would otherwise act on that file.
fn copy(template: &Dir<'_>, folder: &Path, name: &str) -> io::Result<()> {
    fs::create_dir_all(folder.join(template.path()))?;
    for file in template.files() {
        let path = file.path().to_string_lossy();
        let text = String::from_utf8_lossy(file.contents()).replace("{{name}}", name);
        fs::write(folder.join(path.trim_end_matches(".tmpl")), text)?;
    }
    template.dirs().try_for_each(|inner| copy(inner, folder, name))
}
