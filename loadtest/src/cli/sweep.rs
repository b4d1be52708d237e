//! `sweep`: runs open loops at rising rates, to find the highest that meets a p99 latency limit.

use std::process::ExitCode;
use std::time::Duration;

use burstline_loadtest::sweep::Sweep;
use clap::value_parser;

use super::fleet::FleetArgs;
use super::target::TargetArgs;
use super::watch::SignalHandler;
use super::{Usage, exit_code, output};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The latency that 99% of messages must meet, such as `5ms`.
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    p99: Duration,
    /// How long each rate is tried.
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = humantime::parse_duration)]
    step: Duration,
    /// The first rate to try, in messages a second.
    #[arg(long, value_name = "RATE", default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    first_rate: u32,
    /// The highest rate to try.
    #[arg(long, value_name = "RATE", default_value_t = 1_000_000, value_parser = value_parser!(u32).range(1..))]
    max_rate: u32,
    /// Print the result, with every step's report, as JSON.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: TargetArgs,
    #[command(flatten)]
    fleet: FleetArgs,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let load = args.target.load(&args.fleet, Some(args.first_rate.into()))?;
    let mut sweep =
        Sweep::new(load, args.p99, args.step, args.first_rate.into(), args.max_rate.into());
    let signal_handler = SignalHandler::new()?;
    while let Some(load) = sweep.next_load() {
        load.validate().map_err(Usage::of)?;
        let outcome = signal_handler.run(load)?;
        if signal_handler.is_interrupted() {
            break;
        }
        eprintln!("{}", sweep.record(outcome.report));
    }
    output::print(&sweep, args.json)?;
    Ok(exit_code(sweep.best_rate.is_some()))
}
