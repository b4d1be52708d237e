//! `burstline plugin test`: a file of examples, run in order with the state carried along.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{bail, ensure};
use burstline_core::text;
use burstline_core::time::Time;
use burstline_directip::Imei;
use burstline_wasm::Limits;
use serde::Deserialize;
use serde_json::{Value, json};

use super::project;
use crate::catalog;
use crate::catalog::PluginSource;
use crate::cli::diff::{self, Difference};
use crate::cli::plugin_runner::{self, PluginRunner};
use crate::config::Document;
use crate::system::files::folder_of;

const EXAMPLES: &str = "examples.toml";

/// The arguments of `burstline plugin test`.
#[derive(clap::Args)]
pub struct Args {
    /// The file of examples, or a project's folder
    #[arg(default_value = EXAMPLES)]
    file: PathBuf,
    /// A bundled plugin or a .wasm file, in place of the one that the project builds
    #[arg(long)]
    plugin: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Examples {
    plugin: Option<PluginSource>,
    #[serde(default = "no_settings", deserialize_with = "catalog::json_object")]
    settings: String,
    #[serde(default)]
    limits: Limits,
    #[serde(default)]
    example: Vec<Example>,
}

fn no_settings() -> String {
    "{}".to_owned()
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Example {
    name: Option<String>,
    payload: Option<String>,
    text: Option<String>,
    command: Option<toml::Value>,
    /// The time of the example. By default it is that of the previous example.
    received_at: Option<toml::Value>,
    #[serde(default)]
    expect: Expect,
}

/// The expected outcome. A key that is absent is not compared, except that no `error` means that
/// there must be none.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Expect {
    records: Option<toml::Value>,
    /// The codes of the warnings.
    warnings: Option<Vec<String>>,
    /// The code of the error.
    error: Option<String>,
    routes: Option<Vec<String>>,
    mt: Option<toml::Value>,
    /// The payload that a command encodes to, in hex.
    payload: Option<String>,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let path = if args.file.is_dir() { args.file.join(EXAMPLES) } else { args.file.clone() };
    let (file, origin) = Document::read(&path)?.deserialize::<Examples>(|_, _| Ok(()))?;
    ensure!(!file.example.is_empty(), "{} has no [[example]]; add one", path.display());
    let source = match (&args.plugin, file.plugin) {
        (Some(flag), _) => flag.clone().into(),
        (None, Some(mut named)) => {
            named.resolve_paths(origin.folder());
            named
        }
        (None, None) => {
            let built = project::output(folder_of(&path))?;
            ensure!(
                built.exists(),
                "there is no {}; run `burstline plugin build`, or give --plugin",
                built.display()
            );
            PluginSource::File(built)
        }
    };
    match project::check_fresh(&source) {
        Err(stale) if args.plugin.is_some() => eprintln!("warning: {stale}"),
        fresh => fresh?,
    }

    let mut plugin = PluginRunner::new(&source, file.settings, file.limits)?;
    let (mut out, mut time) = (io::stdout().lock(), Time::now());
    let (count, mut failed) = (file.example.len(), 0);
    for (index, example) in file.example.into_iter().enumerate() {
        let name = example.name.clone().unwrap_or_else(|| format!("example {}", index + 1));
        let differences = example
            .run(&mut plugin, &mut time)
            .map_err(|why| origin.error(&format!("example[{index}]"), format!("{why:#}")))?;
        failed += usize::from(!differences.is_empty());
        writeln!(
            out,
            "{} {}",
            if differences.is_empty() { "ok    " } else { "FAILED" },
            text::one_line(&name)
        )?;
        for Difference { path, left, right } in differences {
            writeln!(
                out,
                "         {path}\n           expected {left}\n           got      {right}"
            )?;
        }
    }
    ensure!(failed == 0, "{failed} of {count} examples failed");
    Ok(writeln!(out, "{} passed.", text::plural(count, "example"))?)
}

impl Example {
    fn run(self, plugin: &mut PluginRunner, time: &mut Time) -> anyhow::Result<Vec<Difference>> {
        let imei: Imei = plugin_runner::IMEI.parse()?;
        if let Some(given) = self.received_at {
            *time = catalog::to_json(given).as_str().unwrap_or_default().parse()?;
        }
        let outcome = match (self.payload, self.text, self.command) {
            (Some(hex), None, None) => plugin.decode_payload(imei, &text::parse_hex(&hex)?, *time),
            (None, Some(text), None) => plugin.decode_payload(imei, text.as_bytes(), *time),
            (None, None, Some(command)) => plugin.encode(imei, &catalog::to_json(command), *time),
            _ => bail!("give exactly one of `payload`, `text` and `command`"),
        };

        let Expect { records, warnings, error, routes, mt, payload } = self.expect;
        let error = diff::against_expectation(
            "error",
            &json!(error.map(|code| json!({ "code": code }))),
            &outcome["error"],
        );
        if !error.is_empty() {
            return Ok(error);
        }
        let coded = |codes: Vec<String>| {
            codes.into_iter().map(|code| json!({ "code": code })).collect::<Value>()
        };
        let expected = [
            ("records", records.map(catalog::to_json)),
            ("warnings", warnings.map(coded)),
            ("routes", routes.map(Value::from)),
            ("mt", mt.map(catalog::to_json).map(with_plain_hex).transpose()?),
            (
                "payload",
                payload
                    .as_deref()
                    .map(text::parse_hex)
                    .transpose()?
                    .map(|bytes| hex::encode(bytes).into()),
            ),
        ];
        let compare = |(key, expected): (&str, Option<Value>)| {
            Some(diff::against_expectation(key, &expected?, &outcome[key]))
        };
        Ok(expected.into_iter().filter_map(compare).flatten().collect())
    }
}

/// Rewrites the payload of each expected MT request in the hex form that an outcome uses.
fn with_plain_hex(mut requests: Value) -> Result<Value, text::HexError> {
    for request in requests.as_array_mut().into_iter().flatten() {
        if let Some(Value::String(payload)) = request.get_mut("payload") {
            *payload = hex::encode(text::parse_hex(payload)?);
        }
    }
    Ok(requests)
}
