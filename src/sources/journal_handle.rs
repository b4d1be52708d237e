//! The way into the journal for every source but the MO port.
//!
//! It shares the port's writer and duplicate window, and gives way to the port after each small
//! write. Its callers do all their parsing before they come here.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use crate::sources::intake::Intake;
use crate::storage::journal::Header;
use crate::system::stage;
use crate::telemetry::metrics::Metrics;

/// A write ends with the entry that takes it past this, which bounds a confirmation's wait.
const BYTES_A_WRITE: usize = 64 << 10;

/// Outlasts the election of a new leader in JetStream.
const LAST_TRIES: Duration = Duration::from_secs(10);

/// Some of the entries may be stored, and none is promised to be. Offer them all again later.
#[derive(Debug, thiserror::Error)]
#[error(
    "nothing can be stored now: the disk is full, JetStream is away, or the server is starting or stopping"
)]
pub struct Closed;

/// It is open while the MO port is.
#[derive(Clone)]
pub struct JournalHandle {
    pub(super) intake: Arc<Mutex<Intake>>,
    pub(super) metrics: Arc<Metrics>,
}

impl JournalHandle {
    /// Blocks until every entry is synced, and says how many were new. A live entry is not new if
    /// it is in the duplicate window. An imported one is neither looked up there nor added.
    pub fn store(&self, entries: &[(Header, Vec<u8>)]) -> Result<usize, Closed> {
        let (mut rest, mut new) = (entries.iter(), 0);
        while rest.len() > 0 {
            if !self.metrics.ready.load(Relaxed) {
                return Err(Closed);
            }
            let (mut intake, mut written) = (self.intake.lock(), 0);
            while written < BYTES_A_WRITE
                && let Some((header, bytes)) = rest.next()
            {
                new += usize::from(intake.entry(header, bytes));
                written += bytes.len();
            }
            match intake.commit() {
                Ok(_) => {}
                Err(burstline_log::Error::Unavailable(_)) => return Err(Closed),
                // After a failed sync the journal takes nothing more, from any source.
                Err(error) => stage::fail(&error.into()),
            }
            MutexGuard::unlock_fair(intake);
        }
        Ok(new)
    }

    /// Tries again to store what a failed write has left. The metrics say how it went.
    pub fn retry(&self) {
        let _ = self.intake.lock().commit();
    }

    /// The same at a stop, after which it would be gone.
    pub(super) fn retry_for_the_last_time(&self) {
        let give_up = Instant::now() + LAST_TRIES;
        while let Err(error) = { self.intake.lock().commit() } {
            if Instant::now() >= give_up {
                return tracing::error!(
                    "some frames are not stored, and the gateway sends again only those of devices \
                     with confirmations: {error}"
                );
            }
            thread::sleep(LAST_TRIES / 100);
        }
    }
}
