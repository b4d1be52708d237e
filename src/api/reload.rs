//! `POST /v1/reload`: reads the config again, as `SIGHUP` does, and answers with the result.

use std::sync::Arc;

use axum::extract::{FromRequestParts, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::{Extension, Json};
use burstline_core::values::Secret;
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use tokio::sync::oneshot;
use utoipa::ToSchema;

use super::auth::Caller;
use super::{Api, Problem};
use crate::catalog::Scope;

/// The channel that gets the result of a reload, or the reason why it was refused.
pub type ReloadReply = oneshot::Sender<Result<Reloaded, String>>;
/// The queue of requests for a reload.
pub type ReloadSender = crossbeam_channel::Sender<ReloadReply>;

/// The result of a reload that the server has applied.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Reloaded {
    /// The absolute path of the server's config file, if it was started with one.
    #[serde(default)]
    pub config_file: Option<String>,
    /// Warnings about probable mistakes, changes that need a restart, plugins that did not load,
    /// and messages or events that stay undelivered.
    pub warnings: Vec<String>,
}

/// A handle to the thread that reloads.
#[derive(Clone)]
pub struct Reloader {
    pub requests: ReloadSender,
    /// A token for this route alone, which `burstline reload` finds in the data directory. The
    /// operator's token is not enough, because the new config may change it, and an ingest node has
    /// none.
    pub token: Secret,
}

impl Reloader {
    fn has_token(&self, headers: &HeaderMap) -> bool {
        let given = headers.get("authorization").map(|value| value.as_bytes()).unwrap_or_default();
        given.ct_eq(format!("Bearer {}", self.token.expose()).as_bytes()).into()
    }

    async fn reload(&self) -> Result<Json<Reloaded>, Problem> {
        let unavailable = || {
            let detail =
                "the server cannot reload now: it is stopping, busy with reloads, or a demo";
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, "reload_unavailable", detail)
        };
        let (reply, outcome) = oneshot::channel();
        self.requests.try_send(reply).map_err(|_| unavailable())?;
        outcome.await.map_err(|_| unavailable())?.map(Json).map_err(|why| {
            let detail = format!("not reloaded, so the previous config stays in use: {why}");
            Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "reload_refused", detail)
        })
    }
}

/// Reads this node's config file again, and waits until the new config is in use or is refused.
#[utoipa::path(post, path = "/v1/reload", operation_id = "reload", responses((status = OK, body = Reloaded)))]
pub async fn run(
    State(api): State<Arc<Api>>,
    Extension(reloader): Extension<Reloader>,
    mut parts: Parts,
) -> Result<Json<Reloaded>, Problem> {
    if !reloader.has_token(&parts.headers) {
        Caller::from_request_parts(&mut parts, &api).await?.require_operator(Scope::Admin)?;
    }
    reloader.reload().await
}

/// Reloads a node that only ingests.
pub async fn run_on_ingest_node(
    Extension(reloader): Extension<Reloader>,
    headers: HeaderMap,
) -> Result<Json<Reloaded>, Problem> {
    if !reloader.has_token(&headers) {
        return Err(Problem::forbidden("run `burstline reload --config FILE` on this node"));
    }
    reloader.reload().await
}
