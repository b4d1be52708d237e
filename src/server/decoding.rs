//! The parts of a server that come after the journal: plugins, the index, the pipeline and the API.

use std::sync::Arc;
use std::time::{Duration, Instant};

use burstline_core::values::Secret;
use burstline_log::Offset;
use burstline_wasm::Runtime;

use super::api;
use super::claims::ClaimStore;
use super::ownership::Ownership;
use super::pipeline::{Outputs, Pipeline, PipelineContext};
use super::reload_warnings::{self, has_backlog, loses_address};
use crate::api::{Api, Current, Stages};
use crate::cluster::NodeStats;
use crate::config::Config;
use crate::pipeline::decode::{Customers, LoadedCatalog, PluginLoader, States};
use crate::pipeline::owner::Owners;
use crate::sources::directip::Ingest;
use crate::sources::import::Importer;
use crate::sources::mailbox::{MailRouter, Mailbox};
use crate::storage::data_dir;
use crate::storage::data_dir::DataDir;
use crate::storage::index::Follower;

/// How long each stage gets to finish its backlog at a stop or a reload.
const GRACE: Duration = Duration::from_secs(5);
/// The grace period when partitions move. It is short, because their devices wait meanwhile.
const HANDOVER: Duration = Duration::from_secs(1);
/// How long a reload waits to learn whose messages are in the backlog.
const BACKLOG_READ_TIMEOUT: Duration = Duration::from_secs(2);

/// The customers and their plugins at a start, before the logs are open.
pub struct Plugins {
    loader: PluginLoader,
    states: States,
    loaded: Arc<LoadedCatalog>,
    token: Secret,
}

impl Plugins {
    /// Loads the bundled plugins. Plugin files continue to load in the background.
    pub fn start(config: Arc<Config>, data_dir: &DataDir) -> anyhow::Result<Self> {
        let runtime = Runtime::new(Some(&data_dir.join(data_dir::PLUGIN_CACHE)));
        let loader = PluginLoader::new(runtime, Some(data_dir.join(data_dir::PLUGIN_COPIES)));
        let (token, mut states) = (api::operator_token(&config.http, data_dir)?, States::default());
        let loaded = Arc::new(LoadedCatalog::new(config, &mut states));
        loader.start(&loaded)?;
        Ok(Self { loader, states, loaded, token })
    }
}

/// A new config that is ready to be used.
pub struct Loaded {
    customers: Customers,
    token: Secret,
}

/// Everything that only a server with the role `decode` runs.
pub struct Decoding {
    pub context: PipelineContext,
    loader: PluginLoader,
    states: States,
    customers: Customers,
    claims: ClaimStore,
    indexer: Follower,
    pub owners: Owners,
    pub api: Arc<Api>,
    mailbox: Mailbox,
    /// This is present only in a cluster. Only there can `pipeline` be absent after the start.
    ownership: Option<Ownership>,
    pipeline: Option<Pipeline>,
    /// Where the event log started when the index last dropped its rows for deleted records.
    log_start: Offset,
    stats: NodeStats,
}

impl Decoding {
    /// Sets up the stages. Decoding begins with [`Decoding::start`].
    pub fn new(
        context: PipelineContext,
        Plugins { loader, states, loaded, token }: Plugins,
        ownership: Option<Ownership>,
        ingest: &Ingest,
    ) -> anyhow::Result<Self> {
        let PipelineContext { journal, index, cluster, metrics, runtime } = context.clone();
        let claims = ClaimStore::new(cluster.as_ref(), &loaded.config.data_dir);
        let history = Arc::new(claims.switch_to(loaded.catalog(), &context)?);
        let (owners, journal_handle) =
            (Owners::new(cluster, runtime.clone()), ingest.journal_handle.clone());
        let folder = loaded.config.data_dir.clone();
        let importer =
            Importer::new(journal_handle.clone(), &journal, index.clone(), owners.clone(), folder);
        let mailbox = Mailbox::new(
            MailRouter::new(journal_handle, importer.clone(), owners.clone(), metrics.clone()),
            &runtime,
        );
        let (indexer, log_start) = (index.follow(), index.log().start());
        let node = ownership.as_ref().map(|ownership| ownership.node.clone());
        let stages = Stages {
            journal,
            index,
            owners: owners.clone(),
            importer,
            node,
            metrics,
            driver: ingest.driver,
        };
        let api = Api::new(Current::new(loaded.clone(), &token), stages);
        let stats = NodeStats::default();
        Ok(Self {
            context,
            loader,
            states,
            customers: Customers { loaded, history },
            claims,
            indexer,
            owners,
            api,
            mailbox,
            ownership,
            pipeline: None,
            log_start,
            stats,
        })
    }

    pub fn start(&mut self, outputs: Outputs) -> anyhow::Result<()> {
        let pipeline =
            Pipeline::start(&self.context, outputs, self.customers.clone(), &mut self.states)?;
        self.owners.set_owned_stages(Some(pipeline.owned_stages()));
        self.pipeline = Some(pipeline);
        Ok(())
    }

    /// Starts and stops the pipeline as the leases change, and reads the mailbox if this node is
    /// the leader. Returns this node's statistics.
    pub fn poll(&mut self) -> anyhow::Result<NodeStats> {
        if self
            .ownership
            .as_ref()
            .zip(self.pipeline.as_ref())
            .is_some_and(|(ownership, at)| ownership.is_over(&at.outputs))
        {
            self.stop_pipeline(HANDOVER);
        }
        if let (Some(ownership), None) = (&mut self.ownership, &self.pipeline)
            && let Some((outputs, history)) = ownership.begin(
                &self.context,
                &self.customers.loaded.config,
                &self.claims,
                &self.owners,
            )?
        {
            self.customers.history = Arc::new(history);
            self.start(outputs)?;
        }
        let loaded = &self.customers.loaded;
        match self.owners.owned_stages() {
            Some(owned_stages) if owned_stages.slots.is_leader() => {
                self.mailbox.reconfigure(&loaded.config)
            }
            _ => self.mailbox.stop(),
        }

        let Some(ownership) = &self.ownership else { return Ok(NodeStats::default()) };
        let (start, end) = (self.context.index.log().start(), self.context.journal.end());
        if self.log_start != start && self.context.index.forget_deleted().is_ok() {
            self.log_start = start;
        }
        let cursor = self.pipeline.as_ref().map_or(end, |pipeline| pipeline.decode.cursor());
        self.stats.config.get_or_insert_with(|| loaded.config.fingerprint());
        self.stats.plugins = self.stats.plugins.or_else(|| loaded.fingerprint());
        let lag_messages = end.sequence().saturating_sub(cursor.sequence());
        Ok(NodeStats {
            partitions: ownership.partitions.clone(),
            lag_messages,
            ..self.stats.clone()
        })
    }

    /// Does every step of a reload that can fail, and changes nothing that is running.
    pub fn prepare(&mut self, config: Arc<Config>, data_dir: &DataDir) -> anyhow::Result<Loaded> {
        let Customers { loaded: running, history } = &self.customers;
        let loaded = Arc::new(LoadedCatalog::new(config, &mut self.states));
        self.loader.load(&loaded, Some(running))?;
        let token = api::operator_token(&loaded.config.http, data_dir)?;
        // A node of a cluster does this when its next ownership begins.
        if let (Some(pipeline), None) = (&self.pipeline, &self.ownership) {
            pipeline.outputs.sinks.register(loaded.catalog())?;
        }
        // This comes last, because the new claims apply from here on.
        let history = match loaded.catalog().has_same_claims_as(running.catalog()) {
            true => history.clone(),
            false => Arc::new(self.claims.switch_to(loaded.catalog(), &self.context)?),
        };
        Ok(Loaded { customers: Customers { loaded, history }, token })
    }

    /// Switches to the new config. Returns a warning for each sink that had a backlog, and is
    /// removed or has a new address.
    pub fn reload(&mut self, Loaded { customers, token }: Loaded) -> anyhow::Result<Vec<String>> {
        let [old, new] = [&self.customers, &customers].map(|it| it.loaded.catalog().clone());
        // A removed sink that works catches up within its grace period, unless it is far behind.
        let grace = if self.ownership.is_some() { HANDOVER } else { GRACE };
        let mut sinks: Vec<_> = self.pipeline.iter().flat_map(Pipeline::sink_statuses).collect();
        sinks.retain(|sink| {
            let is_far_behind = sink.failing || sink.lag_seconds > grace.as_secs_f64();
            loses_address(&sink.name, &old, &new)
                && (is_far_behind || new.sinks.contains_key(&sink.name))
        });

        // In a cluster, JetStream may be unavailable at any step. The start of an ownership retries
        // in that case, so a reload ends the present ownership.
        if self.ownership.is_some() {
            self.pipeline
                .iter()
                .for_each(|at| at.finish_removed_customers(&customers.loaded, HANDOVER));
            self.stop_pipeline(HANDOVER);
        }
        self.pipeline = self
            .pipeline
            .take()
            .map(|running| running.reload(customers.clone(), GRACE))
            .transpose()?;
        self.owners.set_owned_stages(self.pipeline.as_ref().map(Pipeline::owned_stages));
        self.api.replace(Current::new(customers.loaded.clone(), &token));
        (self.customers, self.stats) = (customers, NodeStats::default());
        for latest in self.pipeline.iter_mut().flat_map(|it| it.finish_removed_sinks(GRACE)) {
            sinks.retain(|sink| sink.name != latest.name);
            sinks.push(latest);
        }
        sinks.retain(has_backlog);
        Ok(sinks.iter().map(|sink| reload_warnings::about_sink(sink, &old, &new)).collect())
    }

    /// Returns warnings about the messages that wait to be decoded after a reload.
    pub fn backlog_warnings(&self) -> Vec<String> {
        let Some(pipeline) = &self.pipeline else { return Vec::new() };
        reload_warnings::about_messages(&pipeline.decode, Instant::now() + BACKLOG_READ_TIMEOUT)
    }

    pub fn loaded(&self) -> &LoadedCatalog {
        &self.customers.loaded
    }

    /// Stops reading the mailbox.
    pub fn close(&mut self) {
        self.mailbox.stop();
    }

    pub fn stop(mut self) -> PipelineContext {
        let is_behind = |pipeline: &Pipeline| !pipeline.decode.catch_up(Instant::now() + GRACE);
        if self.ownership.is_none() && self.pipeline.as_ref().is_some_and(is_behind) {
            tracing::warn!("some stored messages are not decoded yet; the next start decodes them");
        }
        self.stop_pipeline(if self.ownership.is_some() { HANDOVER } else { GRACE });
        self.indexer.stop();
        self.context
    }

    fn stop_pipeline(&mut self, grace: Duration) {
        self.owners.set_owned_stages(None);
        self.ownership.iter_mut().for_each(Ownership::end);
        self.pipeline.take().into_iter().for_each(|pipeline| pipeline.stop(grace));
    }
}
