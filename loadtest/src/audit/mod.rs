//! Checks a server's events against the [`Ledger`] of what was sent to it.
//!
//! The ledger makes the check exact. A search for gaps in MOMSNs would miss a device's last
//! message. It also could not tell a confirmed message, which must have an event, from one that the
//! server never received.

mod event;
mod findings;
mod ledger;
mod lines;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use burstline_directip::Imei;
pub use findings::{Audit, Problem};
pub use ledger::{Entry, Ledger, MessageKey};

use self::event::Event;
use self::lines::{Line, read_lines};

/// The pause before looking again at a file that is still being written.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Why an audit could not be completed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AuditError {
    /// A file could not be read.
    #[error("cannot read {}: {cause}", path.display())]
    Read {
        /// The file.
        path: PathBuf,
        /// The system's error.
        cause: io::Error,
    },
    /// A line of a ledger file is not a ledger entry.
    #[error(
        "line {line} of {} is not a ledger entry ({cause}); `mo --ledger FILE` writes a ledger",
        path.display()
    )]
    Ledger {
        /// The file.
        path: PathBuf,
        /// The line number, from 1.
        line: u64,
        /// What is wrong with the line.
        cause: String,
    },
}

impl Ledger {
    /// Audits a file of events, one JSON object per line.
    ///
    /// A sink writes an event some time after the confirmation. So while messages or the file
    /// itself are missing, this reads the file again. It stops when it has found no more messages
    /// for `idle_timeout`.
    pub fn audit_file(&self, events: &Path, idle_timeout: Duration) -> Result<Audit, AuditError> {
        let mut fewest_lost = u64::MAX;
        let mut last_progress = Instant::now();
        loop {
            let timed_out = last_progress.elapsed() >= idle_timeout;
            match self.audit_once(events) {
                // A pipe is empty the second time.
                Ok(audit) if audit.lost == 0 || idle_timeout.is_zero() || !events.is_file() => {
                    return Ok(audit);
                }
                Ok(audit) if audit.lost < fewest_lost => {
                    (fewest_lost, last_progress) = (audit.lost, Instant::now());
                }
                Ok(_) if !timed_out => {}
                Err(_) if !timed_out && !events.exists() => {}
                result => return result,
            }
            thread::sleep(POLL_INTERVAL);
        }
    }

    fn audit_once(&self, events: &Path) -> Result<Audit, AuditError> {
        let mut auditor = Auditor::new(self);
        read_lines(events, |line| {
            auditor.observe(&line);
            Ok(())
        })?;
        Ok(auditor.finish())
    }
}

/// One pass over the events.
struct Auditor<'a> {
    entries: &'a [Entry],
    positions: HashMap<MessageKey, usize>,
    /// Whether each message has had an event, by its index in the ledger.
    seen: Vec<bool>,
    /// For each device, the ledger index of its latest confirmed message that has had an event.
    latest: HashMap<Imei, usize>,
    audit: Audit,
}

impl<'a> Auditor<'a> {
    fn new(ledger: &'a Ledger) -> Self {
        let entries = ledger.entries();
        let mut positions = HashMap::with_capacity(entries.len());
        for (position, entry) in entries.iter().enumerate() {
            // Joined ledgers may hold a message twice. It must still have only one event.
            positions.entry(entry.key).or_insert(position);
        }
        let seen = vec![false; entries.len()];
        Self { entries, positions, seen, latest: HashMap::new(), audit: Audit::default() }
    }

    fn observe(&mut self, line: &Line<'_>) {
        let Ok(event) = serde_json::from_slice::<Event<'_>>(line.bytes) else {
            if line.ended {
                self.audit.note(Problem::Unreadable { line: line.number });
            }
            return;
        };
        let Some(&position) = event.message().and_then(|key| self.positions.get(&key)) else {
            self.audit.other_events += 1;
            return;
        };
        let (Entry { key: message, confirmed }, line) = (self.entries[position], line.number);
        if mem::replace(&mut self.seen[position], true) {
            self.audit.note(Problem::Repeated { message, line });
        } else if confirmed {
            // Only confirmed messages must be in order. The server may store an unconfirmed one
            // after the generator has given up and sent the next.
            let latest = self.latest.entry(message.imei).or_insert(position);
            if position < *latest {
                self.audit.note(Problem::OutOfOrder { message, line });
            }
            *latest = position.max(*latest);
        }
    }

    fn finish(mut self) -> Audit {
        for entry in self.entries {
            let seen = self.seen[self.positions[&entry.key]];
            if entry.confirmed {
                self.audit.confirmed += 1;
                if !seen {
                    self.audit.note(Problem::Lost { message: entry.key });
                }
            } else {
                self.audit.unconfirmed += 1;
                self.audit.unconfirmed_stored += u64::from(seen);
            }
        }
        self.audit
    }
}
