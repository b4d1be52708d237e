//! The wiring: which stage starts when, what a reload replaces, and the order of the shutdown.
//!
//! Stages start against the flow, so that each finds its successor ready, and the MO port opens
//! last. They stop with the flow, so that each finishes what its predecessor left.

mod api;
#[cfg(test)]
mod simulation;
mod store;
mod supervisor;

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;

use crate::config::Config;
use crate::data_dir::{self, DataDir};
use crate::decode::{Decode, Roster, States};
use crate::event_log::Committer;
use crate::http::{Current, Stages};
use crate::import::Importer;
use crate::index::{Follower, Index};
use crate::ingest::Ingest;
use crate::log::Log;
use crate::mailbox::{Mailbox, Sorter};
use crate::metrics::{Metrics, MoCounters};
use crate::mt::Dispatcher;
use crate::plugin::Runtime;
use crate::sink::Sinks;
use crate::stage::Stage;
use crate::storage::{self, Doorkeeper, Retention, RunningRetention, Seal};
use api::ApiServer;
use store::Store;
pub use supervisor::{Signal, Signals, supervise};

/// How long each stage gets to finish its backlog at a stop. What is left waits on disk.
const GRACE: Duration = Duration::from_secs(5);
const STOP_LIMIT: Duration = Duration::from_secs(40);

pub struct Server {
    data_dir: DataDir,
    plugins: Runtime,
    states: States,
    roster: Arc<Roster>,
    /// The config as it was at the start, which is what the keys that need a restart go by.
    started_with: Arc<Config>,
    journal: Log,
    index: Index,
    indexer: Follower,
    committer: Committer,
    sinks: Sinks,
    outbox: Dispatcher,
    decode: Decode,
    retention: RunningRetention,
    api: ApiServer,
    doorkeeper: Doorkeeper,
    mailbox: Mailbox,
    mo_address: SocketAddr,
    metrics: Arc<Metrics>,
}

impl Server {
    /// Blocks, like every method here, so it is not for the threads of `runtime`.
    pub fn start(config: Config, runtime: &Handle) -> anyhow::Result<Self> {
        let config = Arc::new(config);
        let data_dir = DataDir::lock(&config.data_dir)?;
        let mut plugins = Runtime::new(Some(&data_dir.join(data_dir::PLUGIN_CACHE)));
        let mut states = States::default();
        let roster = Arc::new(Roster::load(config.clone(), &mut plugins, &mut states, None)?);
        let listener = api::bind(&config.http)?;
        let token = api::operator_token(&config.http, &data_dir)?;

        let Store { journal: writer, event_log, index, bookmarks, progress } =
            Store::open(&data_dir, &config, &mut states)?;
        let journal = writer.log().clone();
        let committer = Committer::start(event_log, index.latest_events()?);
        let events = committer.submitter();
        storage::pause_if_copied(&data_dir, events)?;
        let mut sinks =
            Sinks::start(index.log().clone(), events.clone(), bookmarks, runtime.clone());
        sinks.add(&config.sinks)?;
        let outbox = Dispatcher::start(config.clone(), &index, events.clone())?;
        let metrics = Arc::<Metrics>::default();
        let decode = Decode::start(
            roster.clone(),
            journal.clone(),
            events.clone(),
            progress,
            metrics.clone(),
        );
        let indexer = index.follow();

        let ingest = Ingest::start(&config.mo, writer, metrics.clone())?;
        let importer = Importer::new(
            ingest.door.clone(),
            &journal,
            index.clone(),
            events.clone(),
            sinks.monitor(),
            config.data_dir.clone(),
        );
        let sorter =
            Sorter::new(ingest.door.clone(), importer.clone(), outbox.handle(), metrics.clone());
        let stages = Stages {
            importer,
            journal: journal.clone(),
            index: index.clone(),
            events: events.clone(),
            outbox: outbox.handle(),
            sinks: sinks.monitor(),
            metrics: metrics.clone(),
            driver: ingest.driver,
        };
        let retention = Retention {
            journal: journal.clone(),
            index: index.clone(),
            sinks: sinks.monitor(),
            metrics: metrics.clone(),
        };
        let retention = retention.start(config.clone(), outbox.handle(), events.clone());
        let current = Current::new(roster.clone(), decode.encoder(), &token);
        let api = ApiServer::start(listener, current, stages, &data_dir, runtime)?;
        let mut mo_address = ingest.address;
        let doorkeeper = Doorkeeper::start(
            ingest,
            [journal.clone(), index.log().clone()],
            &config,
            metrics.clone(),
            |ingest| {
                mo_address = ingest.address;
                tracing::info!("keeping data in {}", config.data_dir.display());
                tracing::info!("serving the console and the API on http://{}", api.address);
                let verb = if ingest.is_open() { "listening" } else { "waiting to listen" };
                tracing::info!(
                    "{verb} for MO messages on {mo_address} with the {} driver",
                    ingest.driver
                );
            },
        )?;
        let mailbox = Mailbox::start(&config, sorter, runtime);
        Ok(Self {
            data_dir,
            plugins,
            states,
            roster,
            started_with: config,
            journal,
            index,
            indexer,
            committer,
            sinks,
            outbox,
            decode,
            retention,
            api,
            doorkeeper,
            mailbox,
            mo_address,
            metrics,
        })
    }

    pub fn config(&self) -> &Arc<Config> {
        &self.roster.config
    }

    pub fn mo_address(&self) -> SocketAddr {
        self.mo_address
    }

    pub fn http_address(&self) -> SocketAddr {
        self.api.address
    }

    pub fn event_log(&self) -> &Log {
        self.index.log()
    }

    pub fn outbox(&self) -> crate::mt::Handle {
        self.outbox.handle()
    }

    /// Does all of a reload that can go wrong, and changes nothing that runs.
    pub fn prepare(&mut self, config: Arc<Config>) -> anyhow::Result<Prepared> {
        let token = api::operator_token(&config.http, &self.data_dir)?;
        let roster = Roster::load(config, &mut self.plugins, &mut self.states, Some(&self.roster))?;
        Ok(Prepared { roster: Arc::new(roster), token })
    }

    /// Switches over. Ingest never pauses; decoding stops and goes on from where it was.
    pub fn reload(mut self, Prepared { roster, token }: Prepared) -> anyhow::Result<Self> {
        let config = roster.config.clone();
        self.warn_of_keys_that_need_a_restart(&config);
        self.decode.stop();
        self.sinks.remove(&config.sinks, true, Instant::now() + GRACE);
        self.sinks.add(&config.sinks)?;
        self.outbox.reconfigure(config.clone())?;
        self.retention.reconfigure(config.clone());
        let (journal, events) = (self.journal.clone(), self.committer.submitter().clone());
        self.decode = Decode::start(
            roster.clone(),
            journal,
            events,
            self.index.progress()?,
            self.metrics.clone(),
        );
        self.api.replace(Current::new(roster.clone(), self.decode.encoder(), &token));
        self.mailbox.reconfigure(&config);
        self.roster = roster;

        self.sinks.remove(&config.sinks, false, Instant::now() + GRACE);
        Ok(self)
    }

    pub fn stop(mut self) {
        // A log that waits for room on a full disk would wait for ever.
        Stage::spawn("deadline", || {
            thread::sleep(STOP_LIMIT);
            anyhow::bail!("the stop has taken too long; the next start goes on with what is stored")
        });
        self.mailbox.stop();
        self.doorkeeper.stop();
        self.retention.stop();
        self.api.stop();
        if !self.decode.catch_up(Instant::now() + GRACE) {
            tracing::warn!(
                "some stored messages are not decoded yet; the next start goes on with them"
            );
        }
        self.decode.stop();
        self.outbox.stop(Instant::now() + GRACE);
        self.sinks.stop(Instant::now() + GRACE);
        self.committer.stop();
        self.indexer.stop();
        let seal = || Seal::write(&self.data_dir, self.journal.end(), self.index.log().end());
        if let Err(error) = self.index.settle().and_then(|()| seal()) {
            tracing::warn!("{error:#}; `burstline verify` will take this for a crash");
        }

        let MoCounters { stored, duplicates, rejected, .. } = &self.metrics.mo;
        tracing::info!(
            "stopped: {} stored, {} duplicates, {} rejected",
            stored.get(),
            duplicates.get(),
            rejected.get()
        );
    }

    fn warn_of_keys_that_need_a_restart(&self, new: &Config) {
        let old = &self.started_with;
        for (key, differs) in [
            ("data_dir", old.data_dir != new.data_dir),
            ("[mo]", old.mo != new.mo),
            ("http.listen", old.http.listen != new.http.listen),
            ("[storage]", old.storage != new.storage),
        ] {
            if differs {
                tracing::warn!("the change to `{key}` takes effect at the next start");
            }
        }
    }
}

/// A config whose plugins have loaded.
pub struct Prepared {
    roster: Arc<Roster>,
    token: crate::config::Secret,
}
