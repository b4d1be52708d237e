//! The threads of the pipeline.
//!
//! A stage that fails ends the process, so that there is never a server that confirms and does not
//! deliver. The next start continues from what was stored.

use std::process;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::{Receiver, Select};

use crate::telemetry::stderr;

/// The stack size of a stage. It fits the largest plugin stack that a config may allow, and the
/// host's own frames.
pub const STACK_SIZE: usize = 16 << 20;

/// A part of the server that runs on its own thread.
pub struct Stage(JoinHandle<()>);

impl Stage {
    pub fn spawn(name: &str, run: impl FnOnce() -> anyhow::Result<()> + Send + 'static) -> Self {
        let builder = thread::Builder::new().name(name.to_owned()).stack_size(STACK_SIZE);
        let thread = builder.spawn(|| run().unwrap_or_else(|error| fail(&error)));
        Self(thread.unwrap_or_else(|error| {
            fail(&anyhow::Error::new(error).context(format!("cannot start the {name} thread")))
        }))
    }

    /// Waits for the stage to end. The caller must have told it to stop.
    pub fn join(self) {
        if self.0.join().is_err() {
            process::abort();
        }
    }
}

/// Logs the error and ends the process. Any thread may call it.
pub fn fail(error: &anyhow::Error) -> ! {
    tracing::error!("stopping: {error:#}");
    stderr::exit(1)
}

/// Gives the calling thread the lowest priority, so that it runs when no other thread needs its
/// core.
///
/// Slow lanes do this for fairness to other customers, not for speed. The other stages run at
/// normal priority, because lowering it for the stages after ingest gives no measurable gain.
pub fn lower_priority() {
    // Linux keeps a priority for each thread. Failing to lower it costs only fairness.
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 19);
}

/// Waits until `queue` has an item or is closed, or until `timeout`, and takes nothing from it.
///
/// A stage that takes items only while it holds its state's lock lets other threads do its work:
/// whoever gets that lock and finds the queue empty knows that all earlier items are done.
pub fn wait_for_item<T>(queue: &Receiver<T>, timeout: Option<Duration>) {
    let mut select = Select::new();
    select.recv(queue);
    match timeout {
        Some(timeout) => _ = select.ready_timeout(timeout),
        None => _ = select.ready(),
    }
}
