//! Runs a load in the foreground: draws its progress, and stops it cleanly on a signal.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use burstline_loadtest::load::{Load, LoadConfig, Outcome, Progress, Until};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinHandle;

const REDRAW: Duration = Duration::from_millis(100);

/// The exit status that a shell reports for a process that Ctrl-C ended.
const INTERRUPTED: i32 = 130;

/// The signal handler. Once it exists, the first SIGINT or SIGTERM stops the load, and the second
/// ends the process.
pub(super) struct SignalHandler {
    /// The runtime whose thread waits for the signals.
    _runtime: Runtime,
    /// A task that finishes at the first signal.
    stop: JoinHandle<()>,
}

impl SignalHandler {
    pub(super) fn new() -> anyhow::Result<Self> {
        // Each connection takes a descriptor. If this fails and they run out, the report says so.
        let limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });

        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime.context("cannot start an event loop")?;
        let mut signals = runtime.block_on(async { Signals::new() })?;
        let stop = runtime.spawn(async move {
            signals.next().await;
            tokio::spawn(async move {
                signals.next().await;
                std::process::exit(INTERRUPTED);
            });
        });
        Ok(Self { _runtime: runtime, stop })
    }

    pub(super) fn is_interrupted(&self) -> bool {
        self.stop.is_finished()
    }

    pub(super) fn run(&self, config: LoadConfig) -> anyhow::Result<Outcome> {
        let until = config.until;
        let bar = ProgressBar::new(match until {
            Until::Messages(messages) => messages,
            Until::Elapsed(duration) => duration.as_millis() as u64,
            _ => u64::MAX,
        });
        bar.set_style(ProgressStyle::with_template("{elapsed:>4} {bar:24} {wide_msg}")?);
        let load = Load::start(config)?;
        let start = Instant::now();
        while !load.is_finished() {
            thread::sleep(REDRAW);
            let Progress { confirmed, failed, .. } = load.progress();
            bar.set_position(match until {
                Until::Messages(_) => confirmed + failed,
                _ => start.elapsed().as_millis() as u64,
            });
            if self.is_interrupted() {
                load.stop();
                bar.set_message("waiting for messages in flight; Ctrl-C again quits");
            } else {
                let rate = (confirmed as f64 / start.elapsed().as_secs_f64()) as u64;
                let [confirmed, failed, rate] = [confirmed, failed, rate].map(HumanCount);
                bar.set_message(format!("{confirmed} confirmed, {failed} failed, {rate} a second"));
            }
        }
        bar.finish_and_clear();
        Ok(load.wait())
    }
}

struct Signals {
    interrupt: Signal,
    terminate: Signal,
}

impl Signals {
    fn new() -> anyhow::Result<Self> {
        let watch = |kind| signal(kind).context("cannot watch for signals");
        Ok(Self {
            interrupt: watch(SignalKind::interrupt())?,
            terminate: watch(SignalKind::terminate())?,
        })
    }

    async fn next(&mut self) {
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.terminate.recv() => {}
        }
    }
}
