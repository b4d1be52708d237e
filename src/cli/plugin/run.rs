//! `burstline plugin run`

use std::io::{self, Write};

use anyhow::ensure;
use burstline_core::text;
use burstline_core::time::Time;
use burstline_directip::Imei;
use burstline_wasm::Limits;
use serde_json::Value;

use super::project;
use crate::catalog::{Pattern, PluginSource};
use crate::cli::describe;
use crate::cli::plugin_runner::{self, PluginRunner};

/// The arguments of `burstline plugin run`.
#[derive(clap::Args)]
pub struct Args {
    /// A bundled plugin or a .wasm file
    plugin: String,
    /// The payloads, each as hex or as @FILE for the bytes of a file; "" is a mailbox check
    #[arg(value_name = "HEX", required_unless_present = "command")]
    payloads: Vec<String>,
    /// Take each payload as text
    #[arg(long)]
    text: bool,
    /// After the payloads, encode this command; may be repeated
    #[arg(long, value_name = "JSON", value_parser = |text: &str| serde_json::from_str::<Value>(text))]
    command: Vec<Value>,
    /// The plugin's settings
    #[arg(long, value_name = "JSON", default_value = "{}", value_parser = plugin_runner::settings)]
    settings: String,
    /// The IMEI that the plugin sees
    #[arg(long, default_value = plugin_runner::IMEI, value_parser = Pattern::imei)]
    imei: Imei,
    /// The fuel limit of each call
    #[arg(long, default_value_t = Limits::default().fuel)]
    fuel: usize,
    /// Print one JSON object for each call
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let read = |payload: &String| {
        if args.text { Ok(payload.clone().into_bytes()) } else { plugin_runner::payload(payload) }
    };
    let payloads = args.payloads.iter().map(read).collect::<anyhow::Result<Vec<_>>>()?;
    let source = PluginSource::from(args.plugin);
    project::check_fresh(&source).unwrap_or_else(|stale| eprintln!("warning: {stale}"));
    let mut plugin =
        PluginRunner::new(&source, args.settings, Limits { fuel: args.fuel, ..Limits::default() })?;

    let mut failures = 0;
    let mut report = |title: String, outcome: Value| {
        failures += usize::from(!outcome["error"].is_null());
        let text = if args.json { text::safe_json(&outcome) } else { explain(&title, &outcome) };
        writeln!(io::stdout(), "{text}")
    };
    for (number, payload) in (1..).zip(&payloads) {
        report(
            format!("payload {number}: {}", text::plural(payload.len(), "byte")),
            plugin.decode_payload(args.imei, payload, Time::now()),
        )?;
    }
    for (number, command) in (1..).zip(&args.command) {
        report(format!("command {number}"), plugin.encode(args.imei, command, Time::now()))?;
    }
    ensure!(
        failures == 0,
        "{failures} of {} calls gave an error",
        payloads.len() + args.command.len()
    );
    Ok(())
}

fn explain(title: &str, outcome: &Value) -> String {
    let mut lines = describe::findings(outcome);
    for (key, value) in outcome.as_object().into_iter().flatten() {
        let is_empty = value.is_null() || (key == "mt" && value[0].is_null());
        if !is_empty && !["records", "warnings", "error", "fuel"].contains(&key.as_str()) {
            let value = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
            lines.push(format!("{key:<8} {}", text::one_line(&text::shorten(&value, 4000))));
        }
    }
    lines
        .iter()
        .fold(format!("{title}, {} fuel", outcome["fuel"]), |text, line| text + "\n  " + line)
}
