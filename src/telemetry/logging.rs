//! The server's log: text or JSON on standard error, with a rate limit.

use std::collections::HashMap;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use burstline_core::rate::RateLimiter;
use parking_lot::Mutex;
use tracing::callsite::Identifier;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, fmt};

use crate::telemetry::stderr;

/// The rate limit. Each logging call in the source has its own, so that a flood of one kind of line
/// hides no other.
const LINES_PER_SECOND: u32 = 200;

#[derive(clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct Args {
    /// error, warn, info or debug
    #[arg(
        long,
        global = true,
        env = "BURSTLINE_LOG_LEVEL",
        value_name = "LEVEL",
        default_value = "info"
    )]
    log_level: Level,
    #[arg(
        long,
        global = true,
        env = "BURSTLINE_LOG_FORMAT",
        value_name = "FORMAT",
        value_enum,
        ignore_case = true,
        default_value = "text"
    )]
    log_format: Format,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Args {
    pub fn install(&self) {
        let lines = fmt::layer()
            .with_writer(|| stderr::Writer)
            .with_target(false)
            .log_internal_errors(false);
        let lines = match self.log_format {
            Format::Text => lines
                .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
                .boxed(),
            Format::Json => lines.json().flatten_event(true).boxed(),
        };
        let ours = Targets::new().with_target("burstline", self.log_level);
        tracing_subscriber::registry().with(lines).with(Throttle::default()).with(ours).init();
    }

    /// Reports why a command failed.
    pub fn fail(&self, error: &anyhow::Error) {
        match self.log_format {
            Format::Text => _ = stderr::Writer.write(format!("error: {error:#}\n").as_bytes()),
            Format::Json => tracing::error!("{error:#}"),
        }
    }
}

/// The layer that applies the rate limit. It has the dropped lines counted and reported.
#[derive(Default)]
struct Throttle(Mutex<HashMap<Identifier, RateLimiter>>);

impl<S: Subscriber> Layer<S> for Throttle {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let mut rates = self.0.lock();
        let rate = rates
            .entry(event.metadata().callsite())
            .or_insert_with(|| RateLimiter::new(LINES_PER_SECOND, Duration::from_secs(1)));
        let is_allowed = rate.allows(Instant::now());
        drop(rates);
        if !is_allowed {
            stderr::count_rate_limited();
        }
        is_allowed
    }
}
