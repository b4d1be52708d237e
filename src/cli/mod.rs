//! The command line: one module for each command.
//!
//! Results go to standard output, logs and progress to standard error. The exit status is 0 on
//! success, 1 on failure and 2 on bad usage.

mod check;
mod client;
mod dead_letters;
mod demo;
mod describe;
mod diff;
mod init;
mod inspect;
mod mt;
mod plugin;
mod replay;
mod send;
mod serve;
mod workbench;

use std::io::{self, IsTerminal};
use std::process::{self, ExitCode};

use clap::{Parser, Subcommand};
use tracing::Level;

/// Where `init` writes, and where other commands look when they are given no config.
const CONFIG_FILE: &str = "burstline.toml";

/// Exchanges Iridium Short Burst Data with your devices: stores, confirms, decodes and delivers.
#[derive(Parser)]
#[command(name = "burstline", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How much to log: error, warn, info or debug
    #[arg(
        long,
        global = true,
        env = "BURSTLINE_LOG",
        value_name = "LEVEL",
        default_value = "info",
        display_order = 100
    )]
    log_level: Level,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server with a simulated gateway and fleet, and show the traffic
    Demo(demo::Args),
    /// Run the server
    Serve(serve::Args),
    /// Write a commented config file
    Init(init::Args),
    /// Check a config file, its plugins included
    Check(check::Args),
    /// Explain a DirectIP frame
    Inspect(inspect::Args),
    /// Make, build, try and test a plugin
    #[command(subcommand)]
    Plugin(plugin::Command),
    /// Send a message to a device
    Send(send::Args),
    /// Look at messages for devices, cancel one, or pause their dispatch
    Mt(mt::Args),
    /// Decode stored messages again with today's plugins
    Replay(replay::Args),
    /// List the events that sinks have refused, or send them again
    DeadLetters(dead_letters::Args),
}

pub fn main() -> ExitCode {
    let Cli { command, log_level } = Cli::parse();
    set_up_process(log_level);
    let outcome = match command {
        Command::Demo(args) => demo::run(&args),
        Command::Serve(args) => serve::run(args),
        Command::Init(args) => init::run(&args),
        Command::Check(args) => check::run(&args),
        Command::Inspect(args) => inspect::run(&args),
        Command::Plugin(command) => plugin::run(command),
        Command::Send(args) => send::run(args),
        Command::Mt(args) => mt::run(args),
        Command::Replay(args) => replay::run(args),
        Command::DeadLetters(args) => dead_letters::run(args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever read our output has all they wanted.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn set_up_process(level: Level) {
    use tracing_subscriber::filter::Targets;
    use tracing_subscriber::prelude::*;

    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    // A log that nobody reads any more must not stop the server.
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_target(false)
        .with_ansi(colour)
        .log_internal_errors(false);
    tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target("burstline", level))
        .init();

    // A panic on any thread ends the process, also in a build that unwinds.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::abort();
    }));
    // It fails only if there is one already.
    #[expect(
        deprecated,
        reason = "ring needs only a C compiler, and builds in a fraction of the time"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
}

/// The runtime of the API and the sinks.
fn server_runtime() -> io::Result<tokio::runtime::Runtime> {
    let threads = std::thread::available_parallelism().map_or(1, |cores| cores.get()).clamp(2, 8);
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(threads)
        .thread_name("runtime")
        .enable_all()
        .build()
}
