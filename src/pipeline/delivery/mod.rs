//! Delivers events to the customers' sinks.
//!
//! ```text
//! event log ─► router ─► an inbox for each sink ─► feed ─┬─► sink driver ─► endpoint
//!     └─────────── a sink that is behind ───────────┘    └─► file driver ─► file
//! ```
//!
//! An inbox holds a bounded number of offsets. A sink whose inbox overflows reads the log from disk
//! at its own cursor, so it does not slow the others. A sink's cursor never passes an event that
//! the sink has not acknowledged, so after any crash the sink starts again from its saved cursor.
//!
//! An event goes only to an address at which its customer has listed the sink: see [`audience`].

mod audience;
mod backoff;
mod blocking;
mod connections;
pub mod dead_letter;
mod driver;
mod feed;
mod file_driver;
mod health;
mod in_flight;
mod monitor;
mod retries;
mod router;
mod runner;
mod sink_cursors;
#[cfg(test)]
mod stepped;
mod stuck;
mod task;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use burstline_log::Log;
use connections::Allowance;
use crossbeam_channel::Sender;
use feed::Feed;
pub use monitor::{Monitor, SinkStatus};
use router::Router;
use runner::Runner;
pub use sink_cursors::SinkCursors;
#[cfg(test)]
pub use stepped::SteppedSinks;
pub use stuck::{Skipped, StuckEvent, StuckFilter};
use tokio::runtime::Handle;

use crate::catalog::{Catalog, Sink};
use crate::sinks::Target;
use crate::storage::event_log::Submitter;
use crate::system::stage::Stage;
use crate::telemetry::metrics::Metrics;

/// All running sinks. The methods block, so do not call them on the runtime's own threads.
pub struct Sinks {
    router: Arc<Router>,
    events: Submitter,
    runtime: Handle,
    runners: BTreeMap<String, (Sink, Allowance, Runner)>,
    stop_router: Sender<()>,
    router_thread: Stage,
}

impl Sinks {
    /// Starts the router. `events` must write to `log`, and must accept dead letters until the
    /// sinks have stopped.
    pub fn start(
        log: Log,
        events: Submitter,
        sink_cursors: SinkCursors,
        metrics: Arc<Metrics>,
        runtime: Handle,
    ) -> Self {
        let router = Arc::new(Router::new(log, sink_cursors, metrics));
        let (stop_router, stop) = crossbeam_channel::bounded(0);
        let router_thread = Stage::spawn("router", {
            let router = router.clone();
            move || router.route(&stop)
        });
        Self { router, events, runtime, runners: BTreeMap::new(), stop_router, router_thread }
    }

    pub fn monitor(&self) -> Monitor {
        Monitor::new(self.router.clone())
    }

    /// Saves a cursor at the router's current offset for each sink that has none. It does not
    /// affect running sinks. After this, [`Sinks::add`] cannot fail for the same catalog.
    pub fn register(&self, catalog: &Catalog) -> anyhow::Result<()> {
        self.router.register(catalog.sinks.keys()).context("cannot save where a new sink starts")
    }

    /// Starts the sinks that are new or changed, and tells every sink which customers list it. Call
    /// it before any event can be routed by `catalog`.
    pub fn add(&mut self, catalog: &Catalog) -> anyhow::Result<()> {
        self.register(catalog)?;
        let mut new = BTreeMap::new();
        for ((name, sink), allowance) in
            catalog.sinks.iter().zip(connections::allow(&catalog.sinks))
        {
            let running = self.runners.get(name).map(|(sink, allowance, _)| (sink, *allowance));
            if running != Some((sink, allowance)) {
                new.insert(name.as_str(), allowance);
            }
        }
        self.finish(|name| new.contains_key(name), Instant::now());

        let mut customers: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
        for (name, customer) in &catalog.customers {
            for sink in &customer.sinks {
                customers.entry(sink).or_default().insert(name.clone());
            }
        }
        for (name, sink) in &catalog.sinks {
            let opened =
                new.get(name.as_str()).map(|it| (*it, Feed::open(self.router.clone(), name, sink)));
            self.router.set_audience(name, sink, customers.remove(name).unwrap_or_default());
            if let Some((allowance, feed)) = opened {
                let runner =
                    Runner::start(&self.runtime, sink, allowance, feed, self.events.clone());
                self.runners.insert(name.clone(), (sink.clone(), allowance, runner));
            }
        }
        Ok(())
    }

    /// Stops the chosen sinks once they have caught up or failed, or at `deadline`. Their cursors
    /// are kept.
    fn finish(&mut self, chosen: impl Fn(&str) -> bool, deadline: Instant) {
        let leaving: Vec<_> = self.runners.extract_if(.., |name, _| chosen(name)).collect();
        leaving.iter().for_each(|(_, (.., runner))| runner.finish_by(deadline));
        for (name, (.., runner)) in leaving {
            self.runtime.block_on(runner.join());
            self.router.close(&name);
        }
    }

    /// Stops the sinks that are no longer `wanted`, and warns if they leave events undelivered.
    /// With `urgent_only`, it stops only those whose file a wanted sink takes over.
    pub fn remove(
        &mut self,
        wanted: &BTreeMap<String, Sink>,
        urgent_only: bool,
        deadline: Instant,
    ) {
        let is_taken_over = |old: &Sink| {
            matches!(old.target, Target::File(_))
                && wanted.values().any(|new| new.target == old.target)
        };
        let leaving = self.runners.iter().filter(|(name, (old, ..))| {
            !wanted.contains_key(*name) && (!urgent_only || is_taken_over(old))
        });
        let leaving: Vec<String> = leaving.map(|(name, _)| name.clone()).collect();
        let end = self.router.log.end();
        self.finish(|name| leaving.iter().any(|other| other == name), deadline);
        for name in
            leaving.iter().filter(|name| self.router.table.lock().sink_cursors[*name].cursor < end)
        {
            tracing::warn!(
                sink = %name,
                "the sink is removed with events undelivered; to deliver them, add it again under the same name"
            );
        }
    }

    /// Delivers what has been submitted to the event log so far, and stops at `deadline` at the
    /// latest.
    pub fn stop(mut self, deadline: Instant) {
        self.events.flush();
        self.finish(|_| true, deadline);
        drop(self.stop_router);
        self.router_thread.join();
        self.router.save_or_warn();
    }
}
