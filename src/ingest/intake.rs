//! Decides what to store and what to answer for the bytes of one connection.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use burstline_directip::{MoConfirmation, MoFrame};
use parking_lot::Mutex;

use super::duplicates::{Duplicates, fingerprint};
use crate::event::{Id, Source};
use crate::journal::{self, Header, Kind, Rejection};
use crate::log::{self, Writer};
use crate::metrics::Metrics;
use crate::rate::Rate;
use crate::time::Time;

/// How much of an incomplete frame is kept: enough for the longest that a gateway sends.
const FRAGMENT_BYTES: usize = 2048;
const FRAGMENTS_A_MINUTE: u32 = 600;

/// Both clocks at one moment.
#[derive(Clone, Copy)]
pub struct Now {
    pub instant: Instant,
    pub time: Time,
}

impl Now {
    pub fn read() -> Self {
        Self { instant: Instant::now(), time: Time::now() }
    }
}

/// No answer that this gives may leave before the next [`Intake::commit`] has returned. That
/// holds for a duplicate too, whose first copy may be in the open batch.
pub struct Intake {
    journal: Writer,
    seen: Duplicates,
    fragments: Rate,
    log_lines: Rate,
    metrics: Arc<Metrics>,
}

impl Intake {
    pub fn open(
        journal: Writer,
        window: usize,
        metrics: Arc<Metrics>,
    ) -> Result<Arc<Mutex<Self>>, log::Error> {
        let minute = Duration::from_secs(60);
        Ok(Arc::new(Mutex::new(Self {
            seen: Duplicates::recall(journal.log(), window)?,
            journal,
            fragments: Rate::new(FRAGMENTS_A_MINUTE, minute),
            log_lines: Rate::new(10, minute),
            metrics,
        })))
    }

    /// Takes a frame that is as long as it says.
    pub fn frame(&mut self, peer: SocketAddr, frame: &[u8], now: Now) -> MoConfirmation {
        match MoFrame::parse(frame) {
            Ok(parsed) => {
                let id = Id::of_message(&parsed.message());
                if self.seen.messages.insert(id) {
                    self.metrics.mo.stored.raise();
                    self.store(Kind::Mo(parsed.message().header.imei), id, peer, frame, now);
                } else {
                    self.metrics.mo.duplicates.raise();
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
                self.metrics.mo.duplicates.raise();
                MoConfirmation::Success
            }
        }
    }

    /// Takes what came of a frame that will not be completed.
    pub fn fragment(
        &mut self,
        peer: SocketAddr,
        bytes: &[u8],
        why: Rejection,
        now: Now,
    ) -> MoConfirmation {
        self.note_rejection(peer, &why, now);
        if self.fragments.allows(now.instant) {
            let kept = &bytes[..bytes.len().min(FRAGMENT_BYTES)];
            self.store(Kind::Rejected(why), Id::random(), peer, kept, now);
        }
        MoConfirmation::Failure
    }

    /// Takes an entry that another source has made. Says whether it was new.
    pub fn entry(&mut self, header: &Header, bytes: &[u8]) -> bool {
        let is_new = match header.kind {
            _ if header.imported => true,
            Kind::Mo(_) => self.seen.messages.insert(header.id),
            Kind::Rejected(_) => self.seen.malformed.insert(fingerprint(bytes)),
        };
        if is_new {
            journal::append(&mut self.journal, header, bytes);
        }
        is_new
    }

    /// Returns when it was done.
    pub fn commit(&mut self) -> Result<Instant, log::Error> {
        let (started, has_news) = (Instant::now(), self.journal.pending_bytes() > 0);
        self.journal.commit()?;
        let done = Instant::now();
        if has_news {
            self.metrics.sync.observe(done - started);
        }
        Ok(done)
    }

    fn store(&mut self, kind: Kind, id: Id, peer: SocketAddr, bytes: &[u8], now: Now) {
        let (source, received_at) = (Source::DirectIp, now.time);
        let header = Header { kind, id, source, imported: false, peer: Some(peer), received_at };
        journal::append(&mut self.journal, &header, bytes);
    }

    fn note_rejection(&mut self, peer: SocketAddr, why: &dyn std::fmt::Display, now: Now) {
        self.metrics.mo.rejected.raise();
        if self.log_lines.allows(now.instant) {
            tracing::warn!("rejected a frame from {peer}: {why}");
        }
    }
}
