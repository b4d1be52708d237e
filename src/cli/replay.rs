//! `burstline replay`: decodes stored messages again, and shows the progress and the result.

use std::io::{self, Write};

use anyhow::{Context, ensure};
use burstline_core::text::{one_line, plural, safe_json};
use burstline_core::time::Time;
use burstline_directip::Imei;
use indicatif::ProgressBar;
use reqwest::Method;

use super::client::Target;
use super::diff;
use crate::catalog::Pattern;
use crate::pipeline::decode::{Replayed, Selection, Totals};

/// The arguments of `burstline replay`.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("which").args(["customer", "imei", "since", "until", "all", "dry_run"]).required(true).multiple(true))]
pub struct Args {
    /// Replay this customer's messages
    #[arg(long)]
    customer: Option<String>,
    /// Replay this device's messages
    #[arg(long, value_parser = Pattern::imei)]
    imei: Option<Imei>,
    /// Replay messages received from this time on, such as 2026-01-05 or 2026-01-05T10:00:00Z
    #[arg(long, value_name = "TIME")]
    since: Option<Time>,
    /// Replay messages received before this time
    #[arg(long, value_name = "TIME")]
    until: Option<Time>,
    /// Replay every stored message
    #[arg(long)]
    all: bool,
    /// Deliver only to this sink; may be repeated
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
    let held: Vec<_> = totals.held.keys().map(|name| one_line(name)).collect();
    if json {
        writeln!(out, "{}", serde_json::json!(Replayed::Done(totals)))?;
    } else {
        write_summary(&mut out, &totals, dry_run)?;
    }
    ensure!(
        held.is_empty(),
        "the replay is incomplete, because the plugin is not loaded for {}; \
         `burstline status` says why",
        held.join(", ")
    );
    Ok(())
}

fn write_summary(out: &mut impl Write, totals: &Totals, dry_run: bool) -> io::Result<()> {
    let Totals { replayed, changed, failed, held, removed, unclaimed, deleted, .. } = totals;
    let verb = if dry_run { "Would replay" } else { "Replayed" };
    writeln!(
        out,
        "{verb} {replayed} messages: {changed} differ from before, {failed} have an error."
    )?;
    let mut skipped = |count: u64, why: &str| match count {
        0 => Ok(()),
        _ => writeln!(out, "Skipped {} {}.", plural(count, "message"), one_line(why)),
    };
    for (name, count) in held {
        skipped(*count, &format!("of customer {name}, whose plugin is not loaded"))?;
    }
    for (name, count) in removed {
        skipped(*count, &format!("of customer {name}, which is no longer in the config"))?;
    }
    skipped(*unclaimed, "from devices that no customer claims")?;
    skipped(*deleted, "whose frame was deleted by retention or lost in a repair")
}
