//! Imports history into the journal, each message once.
//!
//! A message is known if the event log has ever recorded it as imported, or if the journal holds
//! it now. Both answers are derived from the logs, so there is nothing here for a crash to lose.
//! The live duplicate window is neither asked nor changed.

pub mod files;
mod folders;
mod item;
mod journalled;
mod kinds;
mod pair;

use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use burstline_core::event::Id;
use burstline_log::Log;
pub use folders::walk;
use foldhash::HashSet;
pub use item::{Flaw, Item, Outcome};
use journalled::Journalled;
pub use pair::mail_of_pair;
use parking_lot::Mutex;

use crate::pipeline::owner::Owners;
use crate::sources::journal_handle::{Closed, JournalHandle};
use crate::storage::event_log::{Draft, Entry};
use crate::storage::index::Index;
use crate::storage::journal::Header;

/// How long one batch may wait for its turn.
const BATCH_TIMEOUT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// The sink lag, in bytes, above which an import waits, since live events would queue behind it.
const MAX_SINK_LAG: u64 = 1 << 20;

/// The reason why a batch was not imported. The caller may send it again.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("waiting for {0}")]
    Busy(&'static str),
    #[error(transparent)]
    Closed(#[from] Closed),
    #[error(transparent)]
    Failed(#[from] anyhow::Error),
}

/// The entry point for imports. Clones share a lock, so one batch is imported at a time.
#[derive(Clone)]
pub struct Importer {
    journal_handle: JournalHandle,
    index: Index,
    owners: Owners,
    turn: Arc<Mutex<Turn>>,
}

struct Turn {
    journalled: Journalled,
    /// The ids that the last batch added. The next batch waits for their events.
    undecoded: Vec<Id>,
}

impl Importer {
    /// Creates an importer that keeps a temporary file in `folder`.
    pub fn new(
        journal_handle: JournalHandle,
        journal: &Log,
        index: Index,
        owners: Owners,
        folder: PathBuf,
    ) -> Self {
        let turn = Turn { journalled: Journalled::new(journal, folder), undecoded: Vec::new() };
        Self { journal_handle, index, owners, turn: Arc::new(Mutex::new(turn)) }
    }

    /// Blocks until the new entries are synced, and returns for each entry whether it was new.
    pub fn add(&self, entries: Vec<(Header, Vec<u8>)>) -> Result<Vec<bool>, Error> {
        let deadline = Instant::now() + BATCH_TIMEOUT;
        let mut turn = self.turn.try_lock_until(deadline).ok_or(Error::Busy("another import"))?;
        while let Some(stage) = self.lagging_stage(&turn.undecoded)? {
            if Instant::now() >= deadline {
                return Err(Error::Busy(stage));
            }
            thread::sleep(POLL_INTERVAL);
        }
        // Read the journal first: what retention deletes from it meanwhile is in the event log.
        if !turn.journalled.catch_up(deadline)? {
            return Err(Error::Busy("the journal to be read"));
        }
        let ids: Vec<Id> = entries.iter().map(|(header, _)| header.id).collect();
        let recorded = self.index.were_imported(&ids)?;

        let (mut verdicts, mut new, mut passed_over) = (Vec::new(), Vec::new(), Vec::new());
        let mut in_batch = HashSet::default();
        for (entry, is_recorded) in entries.into_iter().zip(recorded) {
            let id = entry.0.id;
            let is_first = !is_recorded && in_batch.insert(id);
            let is_new = is_first && !turn.journalled.contains(id)?;
            verdicts.push(is_new);
            let imei = entry.0.imei().map(tracing::field::display);
            match is_new {
                true => tracing::debug!(imei, event = %id, "importing a message"),
                false => tracing::debug!(imei, event = %id, "a message to import is known already"),
            }
            match (is_new, is_first) {
                (true, _) => new.push(entry),
                (false, true) => passed_over.push(id),
                (false, false) => {}
            }
        }
        self.journal_handle.store(&new)?;
        turn.undecoded = new.iter().map(|(header, _)| header.id).collect();
        // Record them, so that they stay known after retention has deleted their live copies.
        if !passed_over.is_empty() {
            let draft = Draft::new(&Entry::Skipped(passed_over), Vec::new());
            self.owners.commit_blocking(vec![draft]).map_err(|_| Closed)?;
        }
        Ok(verdicts)
    }

    /// Names the stage that is still working on earlier imports, if there is one.
    fn lagging_stage(&self, undecoded: &[Id]) -> anyhow::Result<Option<&'static str>> {
        if self.index.were_imported(undecoded)?.contains(&false) {
            return Ok(Some("decoding to catch up"));
        }
        let sinks = self
            .owners
            .owned_stages()
            .map(|owned_stages| owned_stages.sinks.status(&self.index))
            .transpose()?
            .unwrap_or_default();
        let is_behind = sinks.iter().any(|sink| !sink.failing && sink.lag_bytes > MAX_SINK_LAG);
        Ok(is_behind.then_some("a sink to catch up"))
    }
}
