//! Decides what to store and what to answer for the bytes of one connection.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use burstline_core::event::Id;
use burstline_core::rate::RateLimiter;
use burstline_core::time::Time;
use burstline_directip::MoConfirmation;
use burstline_log::Writer;
use parking_lot::Mutex;

use super::duplicates::{Duplicates, fingerprint};
use crate::formats::directip::Dialect;
use crate::storage::journal::{Appender, Header, Kind, Rejection};
use crate::telemetry::metrics::Metrics;

/// How much of an incomplete frame is kept: enough for the longest that a gateway sends.
const FRAGMENT_BYTES: usize = 2048;
const FRAGMENTS_PER_MINUTE: u32 = 600;

/// A reading of the monotonic clock and the wall clock.
#[derive(Clone, Copy)]
pub struct Clocks {
    pub instant: Instant,
    pub time: Time,
}

impl Clocks {
    pub fn read() -> Self {
        Self { instant: Instant::now(), time: Time::now() }
    }
}

/// The writer of the journal, with its duplicate window. The caller must not send a confirmation
/// before the next [`Intake::commit`] has returned. That holds for a duplicate too, whose first
/// copy may be in the open batch.
pub struct Intake {
    journal: Box<dyn Appender>,
    seen: Duplicates,
    /// The number of new messages from the MO port in the open batch.
    uncounted: u64,
    fragments: RateLimiter,
    log_lines: RateLimiter,
    metrics: Arc<Metrics>,
}

/// The sender of some bytes, and the framing that it uses.
#[derive(Clone, Copy)]
pub struct Peer {
    pub address: SocketAddr,
    pub dialect: Dialect,
}

impl Intake {
    /// Opens an intake on a local journal, and reads the last `window` ids from it.
    pub fn open(
        journal: Writer,
        window: usize,
        metrics: Arc<Metrics>,
    ) -> Result<Arc<Mutex<Self>>, burstline_log::Error> {
        let seen = Duplicates::recall(journal.log(), window)?;
        Ok(Self::new(Box::new(journal), seen, metrics))
    }

    /// Creates an intake on a cluster's journal, which detects duplicates itself.
    pub fn shared(
        journal: Box<dyn Appender>,
        window: usize,
        metrics: Arc<Metrics>,
    ) -> Arc<Mutex<Self>> {
        Self::new(journal, Duplicates::new(window), metrics)
    }

    fn new(
        journal: Box<dyn Appender>,
        seen: Duplicates,
        metrics: Arc<Metrics>,
    ) -> Arc<Mutex<Self>> {
        let minute = Duration::from_secs(60);
        let (fragments, log_lines) =
            (RateLimiter::new(FRAGMENTS_PER_MINUTE, minute), RateLimiter::new(10, minute));
        Arc::new(Mutex::new(Self { journal, seen, uncounted: 0, fragments, log_lines, metrics }))
    }

    /// Handles a complete frame, and returns its confirmation.
    pub fn frame(&mut self, peer: Peer, frame: &[u8], now: Clocks) -> MoConfirmation {
        match peer.dialect.parse(frame) {
            Ok((message, kept)) => {
                let id = Id::of_message(&message);
                let is_new = self.seen.messages.insert(id);
                tracing::debug!(
                    imei = %message.header.imei,
                    momsn = message.header.momsn,
                    event = %id,
                    peer = %peer.address,
                    "received {}",
                    if is_new { "a message" } else { "a retry of a stored message" }
                );
                if is_new {
                    self.uncounted += 1;
                    self.store(Kind::Mo(message.header.imei), id, peer, &kept, now);
                } else {
                    self.metrics.mo.duplicates.inc();
                }
                MoConfirmation::Success
            }
            Err(error) if self.seen.malformed.insert(fingerprint(frame)) => {
                self.note_rejection(peer, &error, now);
                self.store(Kind::Rejected(Rejection::Malformed), Id::random(), peer, frame, now);
                MoConfirmation::Failure
            }
            // We have these bytes, and more retries would block the gateway's queue for 12 hours.
            Err(_) => {
                self.metrics.mo.duplicates.inc();
                MoConfirmation::Success
            }
        }
    }

    /// Handles the received part of a frame that will never be complete.
    pub fn fragment(
        &mut self,
        peer: Peer,
        bytes: &[u8],
        why: Rejection,
        now: Clocks,
    ) -> MoConfirmation {
        self.note_rejection(peer, &why, now);
        if self.fragments.allows(now.instant) {
            let kept = &bytes[..bytes.len().min(FRAGMENT_BYTES)];
            self.store(Kind::Rejected(why), Id::random(), peer, kept, now);
        }
        MoConfirmation::Failure
    }

    /// Handles an entry from another source. Returns whether it was new.
    pub fn entry(&mut self, header: &Header, bytes: &[u8]) -> bool {
        let is_new = match header.kind {
            _ if header.imported => true,
            Kind::Mo(_) => self.seen.messages.insert(header.id),
            Kind::Rejected(_) => self.seen.malformed.insert(fingerprint(bytes)),
        };
        tracing::debug!(
            imei = header.imei().map(tracing::field::display),
            event = %header.id,
            source = ?header.source,
            imported = header.imported,
            "received {}",
            if is_new { "a message" } else { "a copy of a stored message" }
        );
        if is_new {
            self.journal.append(header, bytes);
        }
        is_new
    }

    /// Syncs the open batch, and returns the time at which it finished.
    pub fn commit(&mut self) -> Result<Instant, burstline_log::Error> {
        let (started, has_pending) = (Instant::now(), self.journal.has_pending());
        let outcome = self.journal.commit();
        if has_pending {
            *self.metrics.journal_error.lock() = outcome.as_ref().err().map(ToString::to_string);
        }
        let (duplicates, done) = (outcome?.min(self.uncounted), Instant::now());
        self.metrics.mo.duplicates.add(duplicates);
        self.metrics.mo.stored.add(std::mem::take(&mut self.uncounted) - duplicates);
        if has_pending {
            self.metrics.sync.observe(done - started);
        }
        Ok(done)
    }

    fn store(&mut self, kind: Kind, id: Id, peer: Peer, bytes: &[u8], now: Clocks) {
        let (source, peer, received_at) = (peer.dialect.source(), Some(peer.address), now.time);
        self.journal
            .append(&Header { kind, id, source, imported: false, peer, received_at }, bytes);
    }

    fn note_rejection(&mut self, peer: Peer, why: &dyn std::fmt::Display, now: Clocks) {
        self.metrics.mo.rejected.inc();
        if self.log_lines.allows(now.instant) {
            tracing::warn!(peer = %peer.address, "rejected a frame: {why}");
        }
    }
}
