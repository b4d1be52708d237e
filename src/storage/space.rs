//! Opens the MO port while there is room to store, and closes it while there is not.
//!
//! A device without confirmations counts as delivered once our kernel takes its bytes. So the
//! only safe refusal is a closed port, after which the gateway keeps its queue.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use bytesize::ByteSize;
use crossbeam_channel::{RecvTimeoutError, Sender};

use crate::config::Config;
use crate::data_dir;
use crate::ingest::Ingest;
use crate::log::Log;
use crate::metrics::Metrics;
use crate::stage::Stage;

/// Each log holds more zero-filled room than the busiest server writes in this time.
const INTERVAL: Duration = Duration::from_millis(100);

pub struct Doorkeeper {
    running: Sender<()>,
    stage: Stage,
}

impl Doorkeeper {
    /// Takes over `ingest`, and opens its port if there is room. `announce` sees it just after.
    pub fn start(
        ingest: Ingest,
        logs: [Log; 2],
        config: &Config,
        metrics: Arc<Metrics>,
        announce: impl FnOnce(&Ingest),
    ) -> anyhow::Result<Self> {
        let mut door = Door {
            ingest,
            logs,
            folder: config.data_dir.clone(),
            min_free: config.storage.min_free(),
            margin: config.storage.segment_size as u64,
            complained: false,
            metrics,
        };
        door.check()?;
        announce(&door.ingest);

        let (running, stop) = crossbeam_channel::bounded(0);
        let stage = Stage::spawn("space", move || {
            while stop.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                if let Err(error) = door.check() {
                    tracing::error!("{error:#}; trying again");
                }
                let Metrics { confirmation, sync, .. } = &*door.metrics;
                [confirmation, sync]
                    .into_iter()
                    .for_each(|histogram| histogram.age(Instant::now()));
            }
            door.ingest.stop();
            Ok(())
        });
        Ok(Self { running, stage })
    }

    /// Stops ingest too.
    pub fn stop(self) {
        drop(self.running);
        self.stage.join();
    }
}

pub fn free(folder: &Path) -> anyhow::Result<u64> {
    let disk = rustix::fs::statvfs(folder).context("cannot tell how full the disk is")?;
    // Some file systems have no size to tell.
    Ok(if disk.f_blocks == 0 { u64::MAX } else { disk.f_bavail.saturating_mul(disk.f_frsize) })
}

/// What retention needs before it can make room.
pub fn checkpoint_room(folder: &Path) -> u64 {
    folder.join(data_dir::INDEX).metadata().map_or(0, |index| index.len())
}

struct Door {
    ingest: Ingest,
    folder: PathBuf,
    logs: [Log; 2],
    min_free: u64,
    /// Wanted beyond `min_free` before opening again, so that the port does not flap.
    margin: u64,
    complained: bool,
    metrics: Arc<Metrics>,
}

impl Door {
    fn check(&mut self) -> anyhow::Result<()> {
        let (free, needed) = (free(&self.folder)?, self.min_free + checkpoint_room(&self.folder));
        self.metrics.free_bytes.set(free);
        // As when a quota or the inodes have run out.
        let free = if self.logs.iter().any(Log::is_waiting_for_room) { 0 } else { free };

        if free < needed && !self.complained {
            self.ingest.close();
            self.complained = true;
            tracing::error!(
                "the MO port is closed, so that the gateway keeps its messages: {} has {} free, and \
                 needs {}; make room, or set `retention.max_size`",
                self.folder.display(),
                ByteSize(free),
                ByteSize(needed),
            );
        } else if !self.ingest.is_open() && (!self.complained || free >= needed + self.margin) {
            self.ingest.open()?;
            if std::mem::take(&mut self.complained) {
                tracing::info!("there is room again, and the MO port is open");
            }
        }
        Ok(())
    }
}
