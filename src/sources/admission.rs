//! Opens the MO port while messages can be stored, and closes it while they cannot.
//!
//! A device without confirmations counts as delivered once our kernel takes its bytes. So the
//! only safe refusal is a closed port, after which the gateway keeps its queue.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use burstline_core::rate::RateLimiter;
use burstline_log::Log;
use bytesize::ByteSize;
use crossbeam_channel::{RecvTimeoutError, Sender};

use crate::cluster::Leases;
use crate::config::Config;
use crate::sources::directip::Ingest;
use crate::storage::space;
use crate::system::stage::Stage;
use crate::telemetry::metrics::Metrics;

/// The time between checks. Each log has more zero-filled room than the busiest server writes in
/// this time.
const INTERVAL: Duration = Duration::from_millis(100);

/// The condition under which messages can be stored.
pub enum Precondition {
    /// The disk that holds both logs has free space.
    Room([Log; 2]),
    Quorum(Arc<Leases>),
}

/// The stage that opens and closes the MO port.
pub struct Admission {
    running: Sender<()>,
    stage: Stage,
}

impl Admission {
    /// Takes over `ingest`, and opens its port if `precondition` is met. It then calls `announce`.
    pub fn start(
        ingest: Ingest,
        precondition: Precondition,
        config: &Config,
        metrics: Arc<Metrics>,
        announce: impl FnOnce(&Ingest),
    ) -> anyhow::Result<Self> {
        let mut watch = Watch {
            ingest,
            precondition,
            folder: config.data_dir.clone(),
            min_free: config.storage.min_free(),
            margin: config.storage.segment_size as u64,
            is_refusing: false,
            metrics,
        };
        watch.check()?;
        announce(&watch.ingest);

        let (running, stop) = crossbeam_channel::bounded(0);
        let mut log_lines = RateLimiter::new(1, Duration::from_secs(10));
        let stage = Stage::spawn("admission", move || {
            while stop.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                if let Err(gone) = watch.check_logs_in_place() {
                    // Nothing more may be confirmed, and no stage can go on without its log.
                    watch.ingest.close();
                    return Err(gone.into());
                }
                if let Err(error) = watch.check()
                    && log_lines.allows(Instant::now())
                {
                    tracing::error!("{error:#}; trying again");
                }
                let Metrics { confirmation, sync, .. } = &*watch.metrics;
                [confirmation, sync]
                    .into_iter()
                    .for_each(|histogram| histogram.age(Instant::now()));
            }
            watch.ingest.stop();
            Ok(())
        });
        Ok(Self { running, stage })
    }

    /// Stops this stage and ingest.
    pub fn stop(self) {
        drop(self.running);
        self.stage.join();
    }
}

struct Watch {
    ingest: Ingest,
    precondition: Precondition,
    folder: PathBuf,
    min_free: u64,
    /// The space beyond `min_free` that is needed to open again, so that the port does not flap.
    margin: u64,
    is_refusing: bool,
    metrics: Arc<Metrics>,
}

impl Watch {
    fn check_logs_in_place(&self) -> Result<(), burstline_log::Error> {
        match &self.precondition {
            Precondition::Room(logs) => logs.iter().try_for_each(|log| log.check_in_place()),
            Precondition::Quorum(_) => Ok(()),
        }
    }

    fn check(&mut self) -> anyhow::Result<()> {
        match self.reason_to_close()? {
            Some(why) if !self.is_refusing => {
                self.ingest.close();
                self.is_refusing = true;
                tracing::error!(
                    "the MO port is closed, so that the gateway keeps its messages: {why}"
                );
            }
            None if !self.ingest.is_open() => {
                self.ingest.open()?;
                if std::mem::take(&mut self.is_refusing) {
                    tracing::info!("messages can be stored again, and the MO port is open");
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn reason_to_close(&self) -> anyhow::Result<Option<String>> {
        // A node of a cluster stores its messages elsewhere, and does not depend on this.
        let free = space::free(&self.folder).inspect(|free| _ = self.metrics.free_bytes.set(*free));
        Ok(match &self.precondition {
            Precondition::Room(logs) => {
                // A log can lack room on a disk with free bytes, as when a quota or the inodes run
                // out.
                let free = if logs.iter().any(|log| log.is_waiting_for_room()) { 0 } else { free? };
                let needed = self.min_free + space::checkpoint_room(&self.folder);
                (free < needed + if self.is_refusing { self.margin } else { 0 }).then(|| {
                    let (folder, free, needed) = (self.folder.display(), ByteSize(free), ByteSize(needed));
                    format!("{folder} has {free} free, and needs {needed}; make room, or set `retention.max_size`")
                })
            }
            Precondition::Quorum(leases) if !leases.has_quorum() => Some(
                "JetStream takes no writes; more than half of its servers must be up".to_owned(),
            ),
            Precondition::Quorum(_) => {
                if self.is_refusing {
                    self.ingest.journal_handle.retry();
                }
                self.metrics.journal_error.lock().clone()
            }
        })
    }
}
