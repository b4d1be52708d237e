//! All of a server that comes after the journal: plugins, the index, the pipeline and the API.

use std::sync::Arc;
use std::time::{Duration, Instant};

use burstline_core::values::Secret;
use burstline_log::Position;
use burstline_wasm::Runtime;

use super::api;
use super::claims::ClaimStore;
use super::pipeline::{Ground, Outlet, Pipeline};
use super::term::Terms;
use crate::api::{Api, Current, Stages};
use crate::cluster::Vitals;
use crate::config::Config;
use crate::pipeline::decode::{Customers, PluginLoader, Roster, States};
use crate::pipeline::owner::Owners;
use crate::sources::directip::Ingest;
use crate::sources::import::Importer;
use crate::sources::mailbox::{MailRouter, Mailbox};
use crate::storage::data_dir;
use crate::storage::data_dir::DataDir;
use crate::storage::index::Follower;

/// How long each stage gets to finish its backlog at a stop or a reload.
const GRACE: Duration = Duration::from_secs(5);
/// The same when partitions move, since their devices wait meanwhile.
const HANDOVER: Duration = Duration::from_secs(1);

/// The customers and their plugins at a start, before the logs are open.
pub struct Plugins {
    loader: PluginLoader,
    states: States,
    roster: Arc<Roster>,
    token: Secret,
}

impl Plugins {
    /// Plugin files go on loading in the background.
    pub fn start(config: Arc<Config>, data_dir: &DataDir) -> anyhow::Result<Self> {
        let runtime = Runtime::new(Some(&data_dir.join(data_dir::PLUGIN_CACHE)));
        let loader = PluginLoader::new(runtime, Some(data_dir.join(data_dir::PLUGIN_COPIES)));
        let (token, mut states) = (api::operator_token(&config.http, data_dir)?, States::default());
        let roster = Arc::new(Roster::new(config, &mut states));
        loader.start(&roster)?;
        Ok(Self { loader, states, roster, token })
    }
}

/// A new config that is ready to be used.
pub struct Loaded {
    customers: Customers,
    token: Secret,
}

pub struct Decoding {
    pub ground: Ground,
    loader: PluginLoader,
    states: States,
    customers: Customers,
    claims: ClaimStore,
    indexer: Follower,
    pub owners: Owners,
    pub api: Arc<Api>,
    mailbox: Mailbox,
    /// Only in a cluster, and only there is the pipeline ever absent.
    terms: Option<Terms>,
    pipeline: Option<Pipeline>,
    /// Where the event log started when the index last forgot what was deleted.
    log_start: Position,
    vitals: Vitals,
}

impl Decoding {
    /// Makes all ready, and decodes nothing yet.
    pub fn new(
        ground: Ground,
        Plugins { loader, states, roster, token }: Plugins,
        terms: Option<Terms>,
        ingest: &Ingest,
    ) -> anyhow::Result<Self> {
        let Ground { journal, index, cluster, metrics, runtime } = ground.clone();
        let claims = ClaimStore::new(cluster.as_ref(), &roster.config.data_dir);
        let history = Arc::new(claims.switch_to(roster.catalog(), &ground)?);
        let (owners, journal_handle) =
            (Owners::new(cluster, runtime.clone()), ingest.journal_handle.clone());
        let folder = roster.config.data_dir.clone();
        let importer =
            Importer::new(journal_handle.clone(), &journal, index.clone(), owners.clone(), folder);
        let mailbox = Mailbox::new(
            MailRouter::new(journal_handle, importer.clone(), owners.clone(), metrics.clone()),
            &runtime,
        );
        let (indexer, log_start) = (index.follow(), index.log().start());
        let node = terms.as_ref().map(|terms| terms.node.clone());
        let stages = Stages {
            journal,
            index,
            owners: owners.clone(),
            importer,
            node,
            metrics,
            driver: ingest.driver,
        };
        let api = Api::new(Current::new(roster.clone(), &token), stages);
        let vitals = Vitals::default();
        Ok(Self {
            ground,
            loader,
            states,
            customers: Customers { roster, history },
            claims,
            indexer,
            owners,
            api,
            mailbox,
            terms,
            pipeline: None,
            log_start,
            vitals,
        })
    }

    pub fn start(&mut self, outlet: Outlet) -> anyhow::Result<()> {
        let pipeline =
            Pipeline::start(&self.ground, outlet, self.customers.clone(), &mut self.states)?;
        self.owners.set_duty(Some(pipeline.duty()));
        self.pipeline = Some(pipeline);
        Ok(())
    }

    /// Follows the leases, and has one node read the mailbox. Says how this node stands.
    pub fn tend(&mut self) -> anyhow::Result<Vitals> {
        if self
            .terms
            .as_ref()
            .zip(self.pipeline.as_ref())
            .is_some_and(|(terms, at)| terms.is_over(&at.outlet))
        {
            self.end_term(HANDOVER);
        }
        if let (Some(terms), None) = (&mut self.terms, &self.pipeline)
            && let Some((outlet, history)) = terms.begin(
                &self.ground,
                &self.customers.roster.config,
                &self.claims,
                &self.owners,
            )?
        {
            self.customers.history = Arc::new(history);
            self.start(outlet)?;
        }
        let roster = &self.customers.roster;
        match self.owners.duty() {
            Some(duty) if duty.share.leads() => self.mailbox.reconfigure(&roster.config),
            _ => self.mailbox.stop(),
        }

        let Some(terms) = &self.terms else { return Ok(Vitals::default()) };
        let (start, end) = (self.ground.index.log().start(), self.ground.journal.end());
        if self.log_start != start && self.ground.index.forget_deleted().is_ok() {
            self.log_start = start;
        }
        let floor = self.pipeline.as_ref().map_or(end, |pipeline| pipeline.decode.floor());
        self.vitals.config.get_or_insert_with(|| roster.config.fingerprint());
        self.vitals.plugins = self.vitals.plugins.or_else(|| roster.fingerprint());
        let lag_messages = end.sequence().saturating_sub(floor.sequence());
        Ok(Vitals { partitions: terms.partitions.clone(), lag_messages, ..self.vitals.clone() })
    }

    /// Does all of a reload that can go wrong, and changes nothing that runs.
    pub fn prepare(&mut self, config: Arc<Config>, data_dir: &DataDir) -> anyhow::Result<Loaded> {
        let Customers { roster: running, history } = &self.customers;
        let roster = Arc::new(Roster::new(config, &mut self.states));
        self.loader.load(&roster, Some(running))?;
        let token = api::operator_token(&roster.config.http, data_dir)?;
        // A node of a cluster does this at the start of its next term.
        if let (Some(pipeline), None) = (&self.pipeline, &self.terms) {
            pipeline.outlet.sinks.register(roster.catalog())?;
        }
        // Last, because the new claims hold from here on.
        let history = match roster.catalog().has_same_claims_as(running.catalog()) {
            true => history.clone(),
            false => Arc::new(self.claims.switch_to(roster.catalog(), &self.ground)?),
        };
        Ok(Loaded { customers: Customers { roster, history }, token })
    }

    pub fn reload(&mut self, Loaded { customers, token }: Loaded) -> anyhow::Result<()> {
        // In a cluster any step may find JetStream away, and the start of a term is made for that.
        if self.terms.is_some() {
            self.pipeline
                .iter()
                .for_each(|at| at.finish_removed_customers(&customers.roster, HANDOVER));
            self.end_term(HANDOVER);
        }
        self.pipeline = self
            .pipeline
            .take()
            .map(|running| running.reload(customers.clone(), GRACE))
            .transpose()?;
        self.owners.set_duty(self.pipeline.as_ref().map(Pipeline::duty));
        self.api.replace(Current::new(customers.roster.clone(), &token));
        (self.customers, self.vitals) = (customers, Vitals::default());
        self.pipeline.iter_mut().for_each(|pipeline| pipeline.finish_removed_sinks(GRACE));
        Ok(())
    }

    pub fn roster(&self) -> &Roster {
        &self.customers.roster
    }

    /// Takes no more mail.
    pub fn close(&mut self) {
        self.mailbox.stop();
    }

    pub fn stop(mut self) -> Ground {
        let is_behind = |pipeline: &Pipeline| !pipeline.decode.catch_up(Instant::now() + GRACE);
        if self.terms.is_none() && self.pipeline.as_ref().is_some_and(is_behind) {
            tracing::warn!(
                "some stored messages are not decoded yet; the next start goes on with them"
            );
        }
        self.end_term(if self.terms.is_some() { HANDOVER } else { GRACE });
        self.indexer.stop();
        self.ground
    }

    fn end_term(&mut self, grace: Duration) {
        self.owners.set_duty(None);
        self.terms.iter_mut().for_each(Terms::end);
        self.pipeline.take().into_iter().for_each(|pipeline| pipeline.stop(grace));
    }
}
