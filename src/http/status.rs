//! `GET /v1/status`

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde_json::{Value, json};

use super::auth::Caller;
use super::{Api, Problem};

pub async fn show(State(api): State<Arc<Api>>, caller: Caller) -> Result<Json<Value>, Problem> {
    caller.require_operator()?;
    let pauses = api.query(|index| index.mt_pauses()).await?;
    Ok(Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "mo": *api.stages.counters,
        "sinks": api.stages.sinks.status(),
        "mt": {
            "paused": pauses.contains(&None),
            "paused_customers": pauses.iter().flatten().collect::<Vec<_>>(),
        },
    })))
}
