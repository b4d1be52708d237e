//! Brings history into the journal, each message once.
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
const PATIENCE: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// History waits while a working sink is further behind, since live events queue behind it.
const MAX_SINK_LAG: u64 = 1 << 20;

/// Why a batch was not taken. It may be offered again.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("waiting for {0}")]
    Busy(&'static str),
    #[error(transparent)]
    Closed(#[from] Closed),
    #[error(transparent)]
    Failed(#[from] anyhow::Error),
}

/// Clones take turns.
#[derive(Clone)]
pub struct Importer {
    journal_handle: JournalHandle,
    index: Index,
    owners: Owners,
    turn: Arc<Mutex<Turn>>,
}

struct Turn {
    journalled: Journalled,
    /// What the last batch added. The next one waits for its events.
    undecoded: Vec<Id>,
}

impl Importer {
    /// `folder` has room for a temporary file.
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

    /// Blocks until the entries that are new are synced, and says of each whether it was.
    pub fn add(&self, entries: Vec<(Header, Vec<u8>)>) -> Result<Vec<bool>, Error> {
        let deadline = Instant::now() + PATIENCE;
        let mut turn = self.turn.try_lock_until(deadline).ok_or(Error::Busy("another import"))?;
        while let Some(stage) = self.laggard(&turn.undecoded)? {
            if Instant::now() >= deadline {
                return Err(Error::Busy(stage));
            }
            thread::sleep(POLL_INTERVAL);
        }
        // The journal first: what retention deletes from it meanwhile is in the event log.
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
        // So that they stay known once retention has deleted their live copies.
        if !passed_over.is_empty() {
            let draft = Draft::new(&Entry::PassedOver(passed_over), Vec::new());
            self.owners.commit_blocking(vec![draft]).map_err(|_| Closed)?;
        }
        Ok(verdicts)
    }

    /// The stage that has yet to work off what was imported before.
    fn laggard(&self, undecoded: &[Id]) -> anyhow::Result<Option<&'static str>> {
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
