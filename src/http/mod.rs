//! The HTTP API. It reads the logs and the index, and asks the other stages to act; it holds
//! nothing that a confirmation waits for.

mod auth;
mod dead_letters;
mod extract;
mod listener;
mod mt;
mod page;
mod problem;
mod replay;
mod rockblock;
mod sending;
mod status;

use std::net::TcpListener;
use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::StatusCode;
use axum::routing::{get, post};
use parking_lot::RwLock;

use crate::config::Secret;
use crate::decode::{Encoder, Roster};
use crate::event_log::Submitter;
use crate::index::Index;
use crate::ingest::Counters;
use crate::log::Log;
use auth::Tokens;
use problem::Problem;
pub use sending::Wish;

/// Far above the largest MT message in any encoding.
const MAX_BODY: usize = 64 << 10;

/// What a reload replaces.
pub struct Current {
    roster: Arc<Roster>,
    encoder: Encoder,
    tokens: Tokens,
}

impl Current {
    pub fn new(roster: Arc<Roster>, encoder: Encoder, operator_token: &Secret) -> Self {
        Self { tokens: Tokens::new(&roster.config, operator_token), roster, encoder }
    }
}

/// The stages that last as long as the server.
pub struct Stages {
    pub journal: Log,
    pub index: Index,
    pub events: Submitter,
    pub outbox: crate::mt::Handle,
    pub sinks: crate::sink::Monitor,
    pub counters: Arc<Counters>,
}

/// What every handler has.
pub struct Api {
    current: RwLock<Arc<Current>>,
    stages: Stages,
    replaying: Arc<tokio::sync::Mutex<()>>,
    resending: tokio::sync::Mutex<()>,
    keys_in_use: sending::KeyLocks,
}

impl Api {
    pub fn new(current: Current, stages: Stages) -> Arc<Self> {
        let current = RwLock::new(Arc::new(current));
        Arc::new(Self {
            current,
            stages,
            replaying: Arc::default(),
            resending: tokio::sync::Mutex::default(),
            keys_in_use: sending::KeyLocks::default(),
        })
    }

    pub fn replace(&self, current: Current) {
        *self.current.write() = Arc::new(current);
    }

    fn current(&self) -> Arc<Current> {
        self.current.read().clone()
    }

    /// Asks the index, which may read the disk.
    async fn query<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Index) -> anyhow::Result<T> + Send + 'static,
    ) -> Result<T, Problem> {
        let index = self.stages.index.clone();
        Ok(tokio::task::spawn_blocking(move || query(&index))
            .await
            .map_err(anyhow::Error::from)??)
    }
}

/// Serves until `stop` is ready, and then finishes the requests that are open.
pub async fn serve(
    api: Arc<Api>,
    listener: TcpListener,
    stop: impl Future<Output = ()> + Send + 'static,
) -> std::io::Result<()> {
    let router = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/v1/status", get(status::show))
        .route("/v1/replay", post(replay::run))
        .route("/v1/dead-letters", get(dead_letters::list))
        .route("/v1/dead-letters/resend", post(dead_letters::resend))
        .route("/v1/mt", get(mt::list).post(mt::send))
        .route("/v1/mt/pause", post(mt::pause))
        .route("/v1/mt/resume", post(mt::resume))
        .route("/v1/mt/{id}", get(mt::show).delete(mt::cancel))
        .route("/rockblock/MT", post(rockblock::send))
        .fallback(async || {
            Problem::new(StatusCode::NOT_FOUND, "not_found", "there is no such route")
        })
        .method_not_allowed_fallback(async || {
            Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "wrong_method",
                "this route takes another method; see the Allow header",
            )
        })
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .with_state(api);
    axum::serve(listener::Limited::new(listener)?, router).with_graceful_shutdown(stop).await
}
