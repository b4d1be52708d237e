//! The simulated server process. It starts with the real recovery code, and dropping it is a crash.

use std::sync::Arc;

use burstline_core::partition::SlotSet;
use burstline_core::time::Time;
use burstline_directip::Imei;
use burstline_log::Log;
use burstline_log::memory::MemoryDisk;
use tokio::sync::oneshot;

use super::super::store::LocalStorage;
use crate::config::Config;
use crate::maintenance::{Recorder, Retention};
use crate::pipeline::decode::{LoadedCatalog, States, SteppedDecode};
use crate::pipeline::delivery::SteppedSinks;
use crate::pipeline::mt::stepped::{Input, SteppedOutbox};
use crate::sources::directip::Connections;
use crate::sources::intake::Intake;
use crate::storage::data_dir;
use crate::storage::data_dir::DataDir;
use crate::storage::event_log::{CursorUpdate, Draft, SteppedCommitter};

/// A connection that the outbox makes to the gateway.
pub enum Call {
    Connecting(Imei),
    /// The outbox hands over the frame once the attempt is durable.
    Connected(Imei, oneshot::Receiver<Option<Vec<u8>>>),
}

/// The server's stages, which the simulation steps one at a time.
pub struct Node {
    pub connections: Connections<()>,
    pub decode: SteppedDecode,
    pub sinks: SteppedSinks,
    pub retention: Retention,
    /// Retention's checkpoint covers the event log's segments below this number.
    pub covered: u32,
    pub writers: Writers,
}

/// The two stages that retention waits for.
pub struct Writers {
    pub committer: SteppedCommitter,
    pub outbox: SteppedOutbox,
    pub calls: Vec<Call>,
    pub now: Time,
}

impl Node {
    /// Recovers from the disks of the journal and the event log, and builds the stages.
    pub fn start(
        config: &Arc<Config>,
        [journal, events]: &[Arc<MemoryDisk>; 2],
        now: Time,
    ) -> anyhow::Result<Self> {
        let loaded = Arc::new(LoadedCatalog::new(config.clone(), &mut States::default()));
        let LocalStorage { journal, event_log, index, sink_cursors } =
            LocalStorage::open_with(&DataDir::unlocked(&config.data_dir), |name, seen| {
                let disk = if name == data_dir::JOURNAL { journal } else { events };
                Ok(Log::open(disk.clone(), config.storage.segment_size, seen)?)
            })?;

        let progress = index.progress(SlotSet::ALL)?;
        let (log, committer) =
            (journal.log().clone(), SteppedCommitter::new(event_log, index.latest_events()?));
        let sinks = SteppedSinks::new(index.log().clone(), sink_cursors, &config.catalog.sinks)?;
        let outbox = SteppedOutbox::new(config.clone(), &index, committer.submitter.clone(), now)?;
        let intake = Intake::open(journal, config.mo.duplicate_window, Arc::default())?;
        Ok(Self {
            connections: Connections::new(config.mo.clone(), intake, Arc::default()),
            decode: SteppedDecode::new(loaded, log.clone(), committer.submitter.clone(), progress),
            retention: Retention {
                slots: SlotSet::ALL,
                cluster: None,
                journal: log,
                index,
                sinks: sinks.monitor(),
                metrics: Arc::default(),
            },
            covered: 0,
            sinks,
            writers: Writers { committer, outbox, calls: Vec::new(), now },
        })
    }
}

impl Writers {
    /// Gives `inputs` to the outbox, and notes the connections that it asks for.
    pub fn tell_outbox(&mut self, inputs: Vec<Input>) {
        self.calls.extend(self.outbox.turn(inputs, self.now).into_iter().map(Call::Connecting));
    }
}

impl Recorder for Writers {
    fn write_outbox_again(&mut self) -> anyhow::Result<()> {
        self.tell_outbox(vec![Input::WriteAgain(oneshot::channel().0)]);
        Ok(self.committer.step()?)
    }

    fn commit(&mut self, drafts: Vec<Draft>) -> anyhow::Result<()> {
        self.committer.submitter.submit(drafts, CursorUpdate::default());
        Ok(self.committer.step()?)
    }
}
