//! The command line: one file for each subcommand, and a few for what they share.
//!
//! Results go to stdout and progress to stderr. The exit status is 0 on success, 1 on failure and
//! 2 on bad usage.

mod audit;
mod fleet;
mod floor;
mod gateway;
mod manual;
mod mo;
mod modem;
mod output;
mod replay;
mod sweep;
mod target;
mod watch;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// Simulated Iridium SBD devices and gateway, for testing any DirectIP server.
#[derive(Parser)]
#[command(name = "burstline-loadtest", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Send a fleet's messages to a server, and report rate and latency.
    Mo(Box<mo::Args>),
    /// Find the highest rate at which a server's p99 latency stays within a limit.
    Sweep(Box<sweep::Args>),
    /// Check a server's events for messages that are lost, repeated or out of order.
    Audit(audit::Args),
    /// Simulate the gateway: accept MT messages for devices, and deliver their MO messages.
    Gateway(Box<gateway::Args>),
    /// Simulate an Iridium modem on a pseudo-terminal, with a simulated gateway.
    Modem(Box<modem::Args>),
    /// Run a server that confirms every frame and keeps nothing, as a baseline for benchmarks.
    Floor(floor::Args),
    /// Print completions for a shell.
    Completions(manual::CompletionsArgs),
    /// Print or write the man pages.
    Man(manual::ManArgs),
}

/// A usage error: options that parse, but are invalid together.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

impl Usage {
    fn of(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }
}

pub(crate) fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Mo(args) => mo::run(&args),
        Command::Sweep(args) => sweep::run(&args),
        Command::Audit(args) => audit::run(&args),
        Command::Gateway(args) => gateway::run(&args),
        Command::Modem(args) => modem::run(&args),
        Command::Floor(args) => floor::run(&args),
        Command::Completions(args) => manual::completions(&args, Cli::command()),
        Command::Man(args) => manual::man(&args, Cli::command()),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        if error.is::<Usage>() { ExitCode::from(2) } else { ExitCode::FAILURE }
    })
}

fn exit_code(passed: bool) -> ExitCode {
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
