//! The stages that work on a share of the devices, from the journal to the sinks and the gateway.
//!
//! A server that runs alone has one pipeline, for all devices. A node of a cluster starts a new one
//! whenever its partitions change. Either starts from the logs, exactly as after a crash.
//!
//! Stages start against the flow, so that each finds its successor ready. They stop with the flow,
//! so that each finishes what its predecessor left.

use std::sync::Arc;
use std::time::{Duration, Instant};

use burstline_core::partition::Share;
use burstline_core::time::Time;
use burstline_log::Log;
use tokio::runtime::Handle;

use crate::cluster::Cluster;
use crate::config::Config;
use crate::maintenance::{Retention, RunningRetention};
use crate::pipeline::decode::{Customers, Decode, Roster, States};
use crate::pipeline::delivery::{SinkCursors, Sinks};
use crate::pipeline::mt::Dispatcher;
use crate::pipeline::owner::{Duty, KeyLocks};
use crate::storage::event_log::{Appender, Committer};
use crate::storage::index::{Index, Progress};
use crate::storage::journal;
use crate::telemetry::metrics::Metrics;

const MT_GRACE: Duration = Duration::from_secs(5);

/// What outlasts a pipeline.
#[derive(Clone)]
pub struct Ground {
    pub journal: Log,
    pub index: Index,
    pub cluster: Option<Cluster>,
    pub metrics: Arc<Metrics>,
    pub runtime: Handle,
}

/// The far end of a pipeline. Dropping it stops it, as long as no event has been submitted.
pub struct Outlet {
    share: Share,
    pub committer: Committer,
    pub sinks: Sinks,
}

impl Outlet {
    pub fn open(
        ground: &Ground,
        config: &Config,
        appender: Box<dyn Appender>,
        sink_cursors: SinkCursors,
    ) -> anyhow::Result<Self> {
        let share = appender.lanes().into_iter().collect();
        let committer = Committer::start(appender, ground.index.latest_events()?);
        let (log, events) = (ground.index.log().clone(), committer.submitter().clone());
        let mut sinks =
            Sinks::start(log, events, sink_cursors, ground.metrics.clone(), ground.runtime.clone());
        sinks.add(&config.catalog)?;
        Ok(Self { share, committer, sinks })
    }
}

pub struct Pipeline {
    ground: Ground,
    roster: Arc<Roster>,
    pub decode: Decode,
    outbox: Dispatcher,
    retention: RunningRetention,
    pub outlet: Outlet,
}

impl Pipeline {
    pub fn start(
        ground: &Ground,
        outlet: Outlet,
        customers: Customers,
        states: &mut States,
    ) -> anyhow::Result<Self> {
        let roster = customers.roster.clone();
        let (Ground { journal, index, cluster, metrics, .. }, share) =
            (ground.clone(), outlet.share);
        let (config, events) = (roster.config.clone(), outlet.committer.submitter());
        let progress = index.progress(share)?;
        load_states(states, &index, &journal, &progress)?;
        let outbox = Dispatcher::start(config.clone(), &index, share, events.clone())?;
        let decode =
            Decode::start(customers, journal.clone(), events.clone(), progress, metrics.clone());
        let retention =
            Retention { share, cluster, journal, index, sinks: outlet.sinks.monitor(), metrics };
        let retention = retention.start(config, outbox.handle(), events.clone());
        Ok(Self { ground: ground.clone(), roster, decode, outbox, retention, outlet })
    }

    pub fn duty(&self) -> Duty {
        Duty {
            share: self.outlet.share,
            roster: self.roster.clone(),
            index: self.ground.index.clone(),
            encoder: self.decode.encoder(),
            events: self.outlet.committer.submitter().clone(),
            outbox: self.outbox.handle(),
            sinks: self.outlet.sinks.monitor(),
            orders_in_hand: KeyLocks::default(),
        }
    }

    /// Decoding stops, and goes on from where it was. [`Pipeline::finish_removed_sinks`] follows.
    pub fn reload(mut self, customers: Customers, grace: Duration) -> anyhow::Result<Self> {
        let roster = customers.roster.clone();
        self.finish_removed_customers(&roster, grace);
        let (config, Outlet { share, committer, sinks }) = (&roster.config, &mut self.outlet);
        self.decode.stop();
        sinks.remove(&config.catalog.sinks, true, Instant::now() + grace);
        sinks.add(&config.catalog)?;
        self.outbox.reconfigure(config.clone())?;
        self.retention.reconfigure(config.clone());
        let Ground { journal, index, metrics, .. } = self.ground.clone();
        let (events, progress) = (committer.submitter().clone(), index.progress(*share)?);
        self.decode = Decode::start(customers, journal, events, progress, metrics);
        Ok(Self { roster, ..self })
    }

    /// Gives the backlog `grace` if `next` lacks a customer, whose plugin and sinks then go.
    pub fn finish_removed_customers(&self, next: &Roster, grace: Duration) {
        if self.roster.catalog().customers.keys().any(|name| next.find(name).is_none()) {
            self.decode.catch_up(Instant::now() + grace);
        }
    }

    pub fn finish_removed_sinks(&mut self, grace: Duration) {
        self.outlet.sinks.remove(&self.roster.catalog().sinks, false, Instant::now() + grace);
    }

    /// Each stage gets `grace` to finish its backlog. What is left waits in the logs.
    pub fn stop(self, grace: Duration) {
        self.retention.stop();
        self.decode.stop();
        // An MT attempt that is cut short stays in doubt, so it gets longer if its end can be stored.
        let least = if self.outlet.committer.failure().is_none() { MT_GRACE } else { grace };
        self.outbox.stop(Instant::now() + grace.max(least));
        self.outlet.sinks.stop(Instant::now() + grace);
        self.outlet.committer.stop();
    }
}

/// Fills `states` with what plugins have stored for these devices.
fn load_states(
    states: &mut States,
    index: &Index,
    journal: &Log,
    progress: &Progress,
) -> anyhow::Result<()> {
    // State that has expired by the clock may still be due to a message that waits here.
    let waiting = journal::read_before(&mut journal.reader(progress.floor), journal.end())?;
    let now = waiting.map_or_else(Time::now, |entry| entry.header.received_at);
    states.clear();
    index.states(now, progress.share, |customer, imei, change| {
        states.tables(customer, change.plugin).live.set(imei, change.value, now)
    })
}
