//! Chooses between `tokio-uring` and plain Tokio, and runs futures on the one chosen.

use std::{fmt, io};

use rustix::io::Errno;
use tokio::task::LocalSet;

/// The size of io_uring's submission queue. It limits one batch, not the operations in flight.
const URING_ENTRIES: u32 = 1024;

/// The driver that the user asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum Io {
    /// io_uring if the kernel allows it, otherwise poll.
    #[default]
    Auto,
    /// io_uring, or fail.
    Uring,
    /// Plain Tokio on epoll.
    Poll,
}

/// The driver that a [`Runtime`] uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Driver {
    /// `tokio-uring`.
    Uring,
    /// Plain Tokio on epoll.
    Poll,
}

impl fmt::Display for Driver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Uring => "io_uring",
            Self::Poll => "poll",
        })
    }
}

/// Why an event loop could not be set up.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RuntimeError {
    /// The kernel refused to set up io_uring.
    #[error("io_uring is unavailable: {0}; {fix}", fix = uring_fix(.0))]
    Ring(io::Error),
    /// Tokio could not start.
    #[error("cannot start an event loop: {0}")]
    Tokio(io::Error),
}

fn uring_fix(error: &io::Error) -> &'static str {
    match Errno::from_io_error(error) {
        Some(Errno::PERM) => "allow it in the seccomp profile and in kernel.io_uring_disabled",
        Some(Errno::NOMEM) => "raise the locked-memory limit (ulimit -l)",
        Some(Errno::NOSYS | Errno::INVAL) => "this kernel or sandbox lacks it",
        _ => "the poll driver does not need it",
    }
}

/// A single-threaded event loop with timers, Tokio sockets and `tokio::task::spawn_local`.
pub struct Runtime(Flavour);

enum Flavour {
    Uring(tokio_uring::Runtime),
    Poll { runtime: tokio::runtime::Runtime, uring_error: Option<RuntimeError> },
}

impl Runtime {
    /// Sets up an event loop for the calling thread, which must not be running another.
    pub fn new(io: Io) -> Result<Self, RuntimeError> {
        let uring_error = match (io != Io::Poll).then(uring_runtime) {
            Some(Ok(runtime)) => return Ok(Self(Flavour::Uring(runtime))),
            Some(Err(error)) if io == Io::Uring => return Err(RuntimeError::Ring(error)),
            Some(Err(error)) => Some(RuntimeError::Ring(error)),
            None => None,
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        Ok(Self(Flavour::Poll { runtime: runtime.map_err(RuntimeError::Tokio)?, uring_error }))
    }

    /// The driver in use.
    pub fn driver(&self) -> Driver {
        match self.0 {
            Flavour::Uring(_) => Driver::Uring,
            Flavour::Poll { .. } => Driver::Poll,
        }
    }

    /// Why [`Io::Auto`] fell back to [`Driver::Poll`], if it did.
    pub fn fallback_reason(&self) -> Option<&RuntimeError> {
        match &self.0 {
            Flavour::Uring(_) => None,
            Flavour::Poll { uring_error, .. } => uring_error.as_ref(),
        }
    }

    /// Runs `future` to its end. Tasks that it left behind are dropped.
    pub fn block_on<F: Future>(self, future: F) -> F::Output {
        match self.0 {
            Flavour::Uring(runtime) => runtime.block_on(future),
            Flavour::Poll { runtime, .. } => LocalSet::new().block_on(&runtime, future),
        }
    }
}

fn uring_runtime() -> io::Result<tokio_uring::Runtime> {
    // `tokio-uring` leaks its Tokio runtime when io_uring is refused, so ask the kernel first.
    drop(tokio_uring::uring_builder().build(1)?);
    tokio_uring::Runtime::new(tokio_uring::builder().entries(URING_ENTRIES))
}
