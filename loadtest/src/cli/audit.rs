//! `audit`: compares an events file with the ledger of an earlier run.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::ensure;
use burstline_loadtest::audit::Ledger;

use super::{exit_code, output};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The server's events, one JSON object per line.
    events: PathBuf,
    /// A ledger from `mo --ledger`. Give one for each run, the earliest first.
    #[arg(long, value_name = "FILE", required = true)]
    ledger: Vec<PathBuf>,
    /// How long to wait for the next missing event before giving up.
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = humantime::parse_duration)]
    wait: Duration,
    /// Accept repeated events, which an at-least-once sink may write after a crash.
    #[arg(long)]
    allow_repeats: bool,
    /// Print the result as JSON.
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let mut ledger = Ledger::default();
    for path in &args.ledger {
        let run = Ledger::read(path)?;
        let path = path.display();
        ensure!(!run.entries().is_empty(), "{path} is empty; `mo` fills a ledger when it ends");
        ledger.append(run);
    }
    let audit = ledger.audit_file(&args.events, args.wait)?;
    output::print(&audit, args.json)?;
    Ok(exit_code(if args.allow_repeats { audit.is_at_least_once() } else { audit.is_clean() }))
}
