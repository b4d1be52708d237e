//! The stages that work on a slot set of devices, from the journal to the sinks and the gateway.
//!
//! A server that runs alone has one pipeline, for all devices. A node of a cluster starts a new one
//! whenever its partitions change. In both cases the pipeline starts from the logs, exactly as
//! after a crash.
//!
//! The stages start from last to first, so that each finds the next one ready. They stop from first
//! to last, so that each finishes the work that the previous one left.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use burstline_core::partition::SlotSet;
use burstline_core::time::Time;
use burstline_log::Log;
use tokio::runtime::Handle;

use super::reload_warnings::has_backlog;
use crate::cluster::Cluster;
use crate::config::Config;
use crate::maintenance::{Retention, RunningRetention};
use crate::pipeline::decode::{Customers, Decode, LoadedCatalog, States};
use crate::pipeline::delivery::{SinkCursors, SinkStatus, Sinks};
use crate::pipeline::mt::Dispatcher;
use crate::pipeline::owner::{KeyLocks, OwnedStages};
use crate::storage::event_log::{Appender, Committer};
use crate::storage::index::{Index, Progress};
use crate::storage::journal;
use crate::telemetry::metrics::Metrics;

/// The least time that open MT attempts get at a stop.
const MT_GRACE: Duration = Duration::from_secs(5);

/// How often a reload checks whether the removed sinks have caught up.
const SINK_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// The parts of the server that outlive a pipeline.
#[derive(Clone)]
pub struct PipelineContext {
    pub journal: Log,
    pub index: Index,
    pub cluster: Option<Cluster>,
    pub metrics: Arc<Metrics>,
    pub runtime: Handle,
}

/// The last stages of a pipeline: the event log's writer and the sinks. Dropping this stops them,
/// as long as no event has been submitted.
pub struct Outputs {
    slots: SlotSet,
    pub committer: Committer,
    pub sinks: Sinks,
}

impl Outputs {
    pub fn open(
        context: &PipelineContext,
        config: &Config,
        appender: Box<dyn Appender>,
        sink_cursors: SinkCursors,
    ) -> anyhow::Result<Self> {
        let slots = appender.lanes().into_iter().collect();
        let committer = Committer::start(appender, context.index.latest_events()?);
        let (log, events) = (context.index.log().clone(), committer.submitter().clone());
        let mut sinks = Sinks::start(
            log,
            events,
            sink_cursors,
            context.metrics.clone(),
            context.runtime.clone(),
        );
        sinks.add(&config.catalog)?;
        Ok(Self { slots, committer, sinks })
    }
}

/// The running stages for one slot set.
pub struct Pipeline {
    context: PipelineContext,
    loaded: Arc<LoadedCatalog>,
    pub decode: Decode,
    outbox: Dispatcher,
    retention: RunningRetention,
    pub outputs: Outputs,
}

impl Pipeline {
    pub fn start(
        context: &PipelineContext,
        outputs: Outputs,
        customers: Customers,
        states: &mut States,
    ) -> anyhow::Result<Self> {
        let loaded = customers.loaded.clone();
        let (PipelineContext { journal, index, cluster, metrics, .. }, slots) =
            (context.clone(), outputs.slots);
        let (config, events) = (loaded.config.clone(), outputs.committer.submitter());
        let progress = index.progress(slots)?;
        load_states(states, &index, &journal, &progress)?;
        let outbox = Dispatcher::start(config.clone(), &index, slots, events.clone())?;
        let decode =
            Decode::start(customers, journal.clone(), events.clone(), progress, metrics.clone());
        let retention =
            Retention { slots, cluster, journal, index, sinks: outputs.sinks.monitor(), metrics };
        let retention = retention.start(config, outbox.handle(), events.clone());
        Ok(Self { context: context.clone(), loaded, decode, outbox, retention, outputs })
    }

    pub fn owned_stages(&self) -> OwnedStages {
        OwnedStages {
            slots: self.outputs.slots,
            loaded: self.loaded.clone(),
            index: self.context.index.clone(),
            decode: self.decode.monitor(),
            encoder: self.decode.encoder(),
            events: self.outputs.committer.submitter().clone(),
            outbox: self.outbox.handle(),
            sinks: self.outputs.sinks.monitor(),
            submission_locks: KeyLocks::default(),
        }
    }

    /// Switches to new customers. Decoding stops, and continues from its cursor. Call
    /// [`Pipeline::finish_removed_sinks`] afterwards.
    pub fn reload(mut self, customers: Customers, grace: Duration) -> anyhow::Result<Self> {
        let loaded = customers.loaded.clone();
        self.finish_removed_customers(&loaded, grace);
        let (config, Outputs { slots, committer, sinks }) = (&loaded.config, &mut self.outputs);
        self.decode.stop();
        sinks.remove(&config.catalog.sinks, true, Instant::now() + grace);
        sinks.add(&config.catalog)?;
        self.outbox.reconfigure(config.clone())?;
        self.retention.reconfigure(config.clone());
        let PipelineContext { journal, index, metrics, .. } = self.context.clone();
        let (events, progress) = (committer.submitter().clone(), index.progress(*slots)?);
        self.decode = Decode::start(customers, journal, events, progress, metrics);
        Ok(Self { loaded, ..self })
    }

    /// Waits up to `grace` for the decode backlog if `next` removes a customer, because that
    /// customer's plugin and sinks are about to go.
    pub fn finish_removed_customers(&self, next: &LoadedCatalog, grace: Duration) {
        if self.loaded.catalog().customers.keys().any(|name| next.find(name).is_none()) {
            self.decode.catch_up(Instant::now() + grace);
        }
    }

    /// Gives the sinks that are no longer in the config `grace` to catch up, and stops them.
    /// Returns the last status of each.
    pub fn finish_removed_sinks(&mut self, grace: Duration) -> Vec<SinkStatus> {
        let (wanted, deadline) = (&self.loaded.catalog().sinks, Instant::now() + grace);
        // A sink that has stopped has no status, so the wait is here.
        let removed = loop {
            let mut removed = self.sink_statuses();
            removed.retain(|sink| !wanted.contains_key(&sink.name));
            let is_catching_up = removed.iter().any(|sink| has_backlog(sink) && !sink.failing);
            if !is_catching_up || Instant::now() >= deadline {
                break removed;
            }
            thread::sleep(SINK_POLL_INTERVAL);
        };
        self.outputs.sinks.remove(wanted, false, deadline);
        removed
    }

    /// Returns the status of each running sink. It is only for warnings, so an error is logged.
    pub fn sink_statuses(&self) -> Vec<SinkStatus> {
        self.outputs.sinks.monitor().status(&self.context.index).unwrap_or_else(|error| {
            tracing::warn!("cannot tell which sinks are behind: {error:#}");
            Vec::new()
        })
    }

    /// Stops the pipeline. Each stage gets `grace` to finish its backlog, and the remainder waits
    /// in the logs.
    pub fn stop(self, grace: Duration) {
        self.retention.stop();
        self.decode.stop();
        // An interrupted MT attempt has an unknown result, so it gets more time if its result can
        // still be stored.
        let least = if self.outputs.committer.failure().is_none() { MT_GRACE } else { grace };
        self.outbox.stop(Instant::now() + grace.max(least));
        self.outputs.sinks.stop(Instant::now() + grace);
        self.outputs.committer.stop();
    }
}

/// Fills `states` with what plugins have stored for these devices.
fn load_states(
    states: &mut States,
    index: &Index,
    journal: &Log,
    progress: &Progress,
) -> anyhow::Result<()> {
    // State that has expired by the clock may still apply to a message that waits in the journal.
    let waiting = journal::read_before(&mut journal.reader(progress.cursor), journal.end())?;
    let now = waiting.map_or_else(Time::now, |entry| entry.header.received_at);
    states.clear();
    index.states(now, progress.slots, |customer, imei, change| {
        states.tables(customer, change.plugin).live.set(imei, change.value, now)
    })
}
