//! The access to the journal for every source except the MO port.
//!
//! It shares the port's writer and duplicate window, and yields to the port after each small write.
//! Its callers do all their parsing first.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use crate::sources::intake::Intake;
use crate::storage::journal::Header;
use crate::system::stage;
use crate::telemetry::metrics::Metrics;

/// The size of one write, which bounds a confirmation's wait. The last entry may exceed it.
const BYTES_PER_WRITE: usize = 64 << 10;

/// How long a stop retries a failed write. It outlasts a leader election in JetStream.
const FINAL_RETRY_TIMEOUT: Duration = Duration::from_secs(10);

/// The error when the journal accepts nothing. Some of the entries may be stored, so the caller
/// sends them all again later.
#[derive(Debug, thiserror::Error)]
#[error(
    "nothing can be stored now: the disk is full, JetStream is unreachable, or the server is starting or stopping"
)]
pub struct Closed;

/// A handle for appending to the journal. It accepts entries while the MO port is open.
#[derive(Clone)]
pub struct JournalHandle {
    pub(super) intake: Arc<Mutex<Intake>>,
    pub(super) metrics: Arc<Metrics>,
}

impl JournalHandle {
    /// Blocks until every entry is synced, and returns how many were new. A live entry is not new
    /// if it is in the duplicate window. An imported one is neither looked up there nor added.
    pub fn store(&self, entries: &[(Header, Vec<u8>)]) -> Result<usize, Closed> {
        let (mut remaining, mut new) = (entries.iter(), 0);
        while remaining.len() > 0 {
            if !self.metrics.ready.load(Relaxed) {
                return Err(Closed);
            }
            let (mut intake, mut written) = (self.intake.lock(), 0);
            while written < BYTES_PER_WRITE
                && let Some((header, bytes)) = remaining.next()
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

    /// Retries the entries of a failed write. The outcome is in the metrics.
    pub fn retry(&self) {
        let _ = self.intake.lock().commit();
    }

    /// Retries the entries of a failed write at a stop, after which they would be lost.
    pub(super) fn retry_at_shutdown(&self) {
        let give_up = Instant::now() + FINAL_RETRY_TIMEOUT;
        while let Err(error) = { self.intake.lock().commit() } {
            if Instant::now() >= give_up {
                return tracing::error!(
                    "some frames are not stored, and the gateway sends again only those of devices \
                     with confirmations: {error}"
                );
            }
            thread::sleep(FINAL_RETRY_TIMEOUT / 100);
        }
    }
}
