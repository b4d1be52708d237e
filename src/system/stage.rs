//! The threads of the pipeline. One that fails ends the process, so that there is never a server
//! that confirms and does not deliver. What was stored is taken up again at the next start.

use std::process;
use std::thread::{self, JoinHandle};

use crate::telemetry::stderr;

/// Room for the deepest plugin stack that a config may allow, and for the host around it.
pub const STACK_SIZE: usize = 16 << 20;

pub struct Stage(JoinHandle<()>);

impl Stage {
    pub fn spawn(name: &str, run: impl FnOnce() -> anyhow::Result<()> + Send + 'static) -> Self {
        let builder = thread::Builder::new().name(name.to_owned()).stack_size(STACK_SIZE);
        let thread = builder.spawn(|| run().unwrap_or_else(|error| fail(&error)));
        Self(thread.unwrap_or_else(|error| {
            fail(&anyhow::Error::new(error).context(format!("cannot start the {name} thread")))
        }))
    }

    /// Waits for the stage to end. Its owner has told it to.
    pub fn join(self) {
        if self.0.join().is_err() {
            process::abort();
        }
    }
}

/// Ends the process from any thread.
pub fn fail(error: &anyhow::Error) -> ! {
    tracing::error!("stopping: {error:#}");
    stderr::exit(1)
}

/// Lets the calling thread run only when nothing more urgent wants its core.
pub fn yield_to_others() {
    // Linux keeps a priority for each thread. Failing to lower it costs only fairness.
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 19);
}
