//! `burstline plugin build`: runs the language's own toolchain, and writes a component.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, anyhow, bail};
use bytesize::ByteSize;
use serde_json::Value;
use wit_component::ComponentEncoder;

use super::project::{self, Language};
use crate::system::files;

const TARGET: &str = "wasm32-unknown-unknown";

/// The arguments of `burstline plugin build`.
#[derive(clap::Args)]
pub struct Args {
    /// The project's folder
    #[arg(default_value = ".")]
    folder: PathBuf,
    /// The file to write, instead of FOLDER/NAME.wasm
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn run(Args { folder, output }: &Args) -> anyhow::Result<()> {
    let language = Language::of(folder)?;
    let output = output.clone().map_or_else(|| project::output(folder), Ok)?;
    let scratch = tempfile::tempdir()?;
    let built = scratch.path().join("plugin.wasm");
    let component = match language {
        Language::Rust => rust(folder)?,
        Language::Python => {
            let mut command = Command::new("componentize-py");
            command.args(["-d", "wit", "-w", "plugin", "componentize", "app", "-o"]).arg(&built);
            run_tool(command, folder, "pip install componentize-py")?;
            fs::read(built)?
        }
        Language::Js => {
            let local = std::path::absolute(folder.join("node_modules/.bin/jco"))?;
            let mut command = Command::new(if local.exists() { local } else { "jco".into() });
            command.args(["componentize", "plugin.js", "--wit", "wit", "--world-name", "plugin"]);
            command.args(["--disable", "http", "fetch-event", "--out"]).arg(&built);
            run_tool(
                command,
                folder,
                "npm install (in the project; it needs Node.js 20 or later)",
            )?;
            fs::read(built)?
        }
    };

    // Replace the file atomically, because a running server may be watching it.
    let draft = files::folder_of(&output).join(".plugin-build");
    fs::write(&draft, &component)
        .and_then(|()| fs::rename(&draft, &output))
        .with_context(|| format!("cannot write {}", output.display()))?;
    Ok(writeln!(io::stdout(), "Built {} ({})", output.display(), ByteSize(component.len() as u64))?)
}

fn rust(folder: &Path) -> anyhow::Result<Vec<u8>> {
    let install = "curl --proto '=https' -sSf https://sh.rustup.rs | sh";
    let mut rustc = Command::new("rustc");
    rustc.args(["--print", "target-libdir", "--target", TARGET]);
    let library = String::from_utf8_lossy(&run_tool(rustc, folder, install)?).trim().to_owned();
    if !Path::new(&library).exists() && std::env::var_os("CARGO_UNSTABLE_BUILD_STD").is_none() {
        bail!(
            "Rust cannot compile to WebAssembly yet; install the target with: rustup target add {TARGET}"
        );
    }

    let mut cargo = Command::new("cargo");
    cargo.args([
        "build",
        "--release",
        "--target",
        TARGET,
        "--message-format",
        "json-render-diagnostics",
    ]);
    let messages = run_tool(cargo, folder, install)?;
    let messages =
        serde_json::Deserializer::from_slice(&messages).into_iter::<Value>().map_while(Result::ok);
    let files =
        messages.flat_map(|message| message["filenames"].as_array().cloned().unwrap_or_default());
    let built = files
        .filter_map(|file| file.as_str().map(str::to_owned))
        .filter(|file| file.ends_with(".wasm"))
        .last();
    let module = fs::read(
        built.context("cargo built no .wasm file; set `crate-type = [\"cdylib\"]` under [lib]")?,
    )?;

    // Some linkers make the component themselves.
    if module.get(6) == Some(&1) {
        return Ok(module);
    }
    let component = ComponentEncoder::default()
        .validate(true)
        .module(&module)
        .and_then(|mut encoder| encoder.encode());
    component.context(
        "cannot make a component of what cargo built; does the crate call the SDK's `export!`?",
    )
}

/// Runs a tool, and returns its standard output. Its errors go straight to the user.
fn run_tool(mut command: Command, folder: &Path, install: &str) -> anyhow::Result<Vec<u8>> {
    let tool = Path::new(command.get_program())
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned();
    let output = command.current_dir(folder).stderr(Stdio::inherit()).output().map_err(
        |cause| match cause.kind() {
            ErrorKind::NotFound => anyhow!("`{tool}` is not installed; install it with: {install}"),
            _ => anyhow!("cannot run `{tool}`: {cause}"),
        },
    )?;
    if !output.status.success() {
        io::stderr().write_all(
            &output
                .stdout
                .split(|byte| *byte == b'\n')
                .filter(|line| !line.starts_with(b"{"))
                .collect::<Vec<_>>()
                .join(&b'\n'),
        )?;
        bail!("`{tool}` failed; its messages are above");
    }
    Ok(output.stdout)
}
