//! `POST /v1/import`

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use burstline_core::time::Time;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::auth::Caller;
use super::extract::LargeBody;
use super::{Api, Problem};
use crate::catalog::Scope;
use crate::sources::import;
use crate::sources::import::{Importer, Item, Outcome};

/// A batch of items to import.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = ImportBatch)]
pub struct Batch {
    #[schema(max_items = 256)]
    pub items: Vec<Item>,
}

impl Batch {
    /// The most items in a batch. It bounds the history that a live message waits for in decoding.
    pub const MAX_ITEMS: usize = 256;
    pub const MAX_BODY: usize = 2 << 20;
}

/// The result of an import: one outcome for each item, in the same order.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = ImportReceipt)]
pub struct Receipt {
    pub items: Vec<Outcome>,
}

/// Imports history. The answer comes once it is on disk, and a request is safe to repeat.
#[utoipa::path(
    post, path = "/v1/import", operation_id = "import", request_body = Batch,
    responses((status = OK, body = Receipt)),
)]
pub async fn run(
    State(api): State<Arc<Api>>,
    caller: Caller,
    LargeBody(batch): LargeBody<Batch, { Batch::MAX_BODY }>,
) -> Result<Json<Receipt>, Problem> {
    caller.require_operator(Scope::Admin)?;
    if batch.items.len() > Batch::MAX_ITEMS {
        return Err(Problem::bad_request(format!("send at most {} items", Batch::MAX_ITEMS)));
    }
    let importer = api.stages.importer.clone();
    match api.query(move |_| Ok(add(&importer, &batch.items))).await? {
        Ok(items) => Ok(Json(Receipt { items })),
        Err(import::Error::Failed(error)) => Err(error.into()),
        Err(why @ import::Error::Busy(_)) => {
            Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, "import_busy", why))
        }
        Err(why) => Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", why)),
    }
}

fn add(importer: &Importer, items: &[Item]) -> Result<Vec<Outcome>, import::Error> {
    let (mut outcomes, mut entries, mut owners) = (Vec::new(), Vec::new(), Vec::new());
    for (index, item) in items.iter().enumerate() {
        let mut outcome = Outcome::default();
        for entry in item.entries(Time::now()) {
            match entry {
                Ok(entry) => {
                    entries.push(entry);
                    owners.push(index);
                }
                Err(flaw) if flaw.is_harmless() => outcome.skipped.push(flaw.to_string()),
                Err(flaw) => outcome.errors.push(flaw.to_string()),
            }
        }
        outcomes.push(outcome);
    }
    for (index, is_new) in owners.into_iter().zip(importer.add(entries)?) {
        outcomes[index].added += u32::from(is_new);
        outcomes[index].known += u32::from(!is_new);
    }
    Ok(outcomes)
}
