//! The load generator: a fleet's sessions, sent to a server and timed.
//!
//! A [`Load`] runs on its own thread. There, `dispatch` decides when the next message starts and
//! from which device, `delivery` sends one message with its faults and retries, and `tally` counts
//! the results.
//!
//! Invariants: a device never has two messages in flight; a message that is started ends as
//! either confirmed or failed; and no two messages of a run look like duplicates of each other.
//!
//! ```no_run
//! use std::path::Path;
//! use std::time::Duration;
//!
//! use burstline_loadtest::load::{Load, LoadConfig};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let mut config = LoadConfig::new("127.0.0.1:10800".parse()?);
//! config.connections = 16;
//! config.retry_for = Duration::from_secs(60);
//! config.keep_ledger = true;
//! let load = Load::start(config)?;
//! // Kill and restart the server here.
//! load.stop();
//! let ledger = load.wait().ledger;
//! let audit = ledger.audit_file(Path::new("events.jsonl"), Duration::from_secs(10))?;
//! assert_eq!(audit.lost, 0);
//! # Ok(())
//! # }
//! ```

mod config;
mod delivery;
mod dispatch;
mod pacer;
mod tally;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::{io, panic, thread};

pub use config::{Clock, ConfigError, Faults, LoadConfig, Outage, Until};
use tokio::sync::Notify;

use self::pacer::Pacer;
use crate::audit::Ledger;
use crate::fleet::Fleet;
use crate::net::{Runtime, RuntimeError};
use crate::report::Report;

/// Why a run did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// The config is invalid. See [`ConfigError`].
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The event loop cannot be started. See [`RuntimeError`].
    #[error(transparent)]
    Runtime(#[from] RuntimeError),
    /// The system refused a thread or a timer.
    #[error("cannot start the load: {0}")]
    System(io::Error),
}

/// The results of a run.
#[derive(Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// Counts and latencies.
    pub report: Report,
    /// Every message that was started. Empty without [`LoadConfig::keep_ledger`].
    pub ledger: Ledger,
}

/// The counts of a run in progress.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Messages that the server has confirmed.
    pub confirmed: u64,
    /// Messages that failed and will not be retried.
    pub failed: u64,
    /// Attempts that failed and were made again.
    pub retries: u64,
}

/// A run in the background. Dropping it stops the run.
pub struct Load {
    shared: StopOnDrop,
    thread: JoinHandle<Option<Outcome>>,
}

/// The state that the run's thread shares with its owner.
#[derive(Default)]
struct Shared {
    stopping: AtomicBool,
    stop: Notify,
    confirmed: AtomicU64,
    failed: AtomicU64,
    retries: AtomicU64,
}

struct StopOnDrop(Arc<Shared>);

impl Load {
    /// Starts sending. It may be called from any thread, inside a runtime or not.
    pub fn start(config: LoadConfig) -> Result<Self, LoadError> {
        config.validate()?;
        let fleet = Fleet::new(config.fleet.clone()).map_err(ConfigError::Fleet)?;
        let shared = StopOnDrop(Arc::default());
        let for_thread = Arc::clone(&shared.0);
        // A runtime cannot move between threads, so the new thread creates it. The thread sends an
        // error if that fails, and closes the channel if it succeeds.
        let (refuse, refusal) = mpsc::channel::<LoadError>();
        let body = move || {
            let runtime =
                Runtime::new(config.io).map_err(|error| refuse.send(error.into())).ok()?;
            let driver = runtime.driver();
            let fallback = runtime.fallback_reason().map(ToString::to_string);
            runtime.block_on(async {
                let pacer = Pacer::new().map_err(|e| refuse.send(LoadError::System(e))).ok()?;
                drop(refuse);
                let mut outcome = dispatch::run(config, fleet, driver, pacer, for_thread).await;
                outcome.report.generator.fallback = fallback;
                Some(outcome)
            })
        };
        let thread = thread::Builder::new().name("load".to_owned()).spawn(body);
        let thread = thread.map_err(LoadError::System)?;
        refusal.recv().map_or(Ok(Self { shared, thread }), Err)
    }

    /// The counts at this moment.
    pub fn progress(&self) -> Progress {
        self.shared.0.progress()
    }

    /// Starts no more messages and no more retries. Attempts in flight run to their end.
    pub fn stop(&self) {
        self.shared.0.stop();
    }

    /// Whether [`wait`](Self::wait) would return at once.
    pub fn is_finished(&self) -> bool {
        self.thread.is_finished()
    }

    /// Blocks until the run is over. Under [`Until::Stopped`], call [`stop`](Self::stop) first.
    pub fn wait(self) -> Outcome {
        let outcome = self.thread.join().unwrap_or_else(|payload| panic::resume_unwind(payload));
        outcome.expect("`start` returns no `Load` for a run that was refused")
    }
}

impl Shared {
    fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.stop.notify_one();
    }

    fn progress(&self) -> Progress {
        Progress {
            confirmed: self.confirmed.load(Ordering::Relaxed),
            failed: self.failed.load(Ordering::Relaxed),
            retries: self.retries.load(Ordering::Relaxed),
        }
    }
}

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.stop();
    }
}
