//! `burstline replay`

use std::io::{self, Write};

use anyhow::Context;
use burstline_core::text::safe_json;
use burstline_core::time::Time;
use burstline_directip::Imei;
use indicatif::ProgressBar;
use reqwest::Method;

use super::client::Target;
use super::diff;
use crate::catalog::Pattern;
use crate::pipeline::decode::{Replayed, Selection, Totals};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("which").args(["customer", "imei", "since", "until", "all", "dry_run"]).required(true).multiple(true))]
pub struct Args {
    /// This customer's messages
    #[arg(long)]
    customer: Option<String>,
    /// This device's messages
    #[arg(long, value_parser = Pattern::imei)]
    imei: Option<Imei>,
    /// Those received from this time on, such as 2026-01-05 or 2026-01-05T10:00:00Z
    #[arg(long, value_name = "TIME")]
    since: Option<Time>,
    /// Those received before this time
    #[arg(long, value_name = "TIME")]
    until: Option<Time>,
    /// Every stored message
    #[arg(long)]
    all: bool,
    /// Deliver to this sink alone; may be repeated
    #[arg(long = "sink", value_name = "NAME")]
    sinks: Vec<String>,
    /// Show what would differ, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Print JSON lines
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let Args { customer, imei, since, until, all, sinks, dry_run, json, target } = args;
    let client = target.connect()?;
    let request = client.request(Method::POST, "v1/replay").json(&Selection {
        customer,
        imei,
        since,
        until,
        all,
        sinks,
        dry_run,
    });
    let (progress, mut out, mut done) = (ProgressBar::new_spinner(), io::stdout().lock(), None);
    client.stream(request, |line| {
        match serde_json::from_slice(line)? {
            Replayed::Progress(totals) => {
                progress.set_message(format!("{} messages", totals.replayed))
            }
            Replayed::Done(totals) => done = Some(totals),
            Replayed::Difference { .. } if json => progress
                .suspend(|| writeln!(out, "{}", safe_json(String::from_utf8_lossy(line))))?,
            Replayed::Difference { id, imei, received_at, changes } => progress.suspend(|| {
                writeln!(
                    out,
                    "{received_at}  {}  {id}",
                    imei.as_ref().map(Imei::as_str).unwrap_or_default()
                )?;
                let mut lines = changes.iter().flat_map(|(key, change)| {
                    diff::whole(key, &change["before"], &change["after"])
                });
                lines.try_for_each(|diff::Difference { path, left, right }| {
                    writeln!(out, "  {path}: {left} -> {right}")
                })
            })?,
        }
        Ok(())
    })?;
    progress.finish_and_clear();

    let totals = done.context("the replay did not finish; the server's log says why")?;
    if json {
        return Ok(writeln!(out, "{}", serde_json::json!(Replayed::Done(totals)))?);
    }
    let Totals { replayed, changed, failed, skipped } = totals;
    let verb = if dry_run { "Would replay" } else { "Replayed" };
    writeln!(
        out,
        "{verb} {replayed} messages: {changed} differ from before, {failed} have an error."
    )?;
    if skipped > 0 {
        writeln!(
            out,
            "Skipped {skipped} that have no customer, or whose frame is past retention."
        )?;
    }
    Ok(())
}
