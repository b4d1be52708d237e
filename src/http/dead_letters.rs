//! The routes under `/v1/dead-letters`.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::auth::Caller;
use super::extract::{Body, Query, check_name};
use super::page::{Cursor, Limit, Page};
use super::{Api, Problem};
use crate::config::Scope;
use crate::event::Id;
use crate::index::LetterFilter;
use crate::sink::dead_letter::{self, DeadLetter};

/// How many letters are in memory at a time while they are sent again.
const RESEND_STEP: usize = 64;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Listing {
    sink: Option<String>,
    limit: Option<Limit>,
    cursor: Option<Cursor>,
}

/// Events that a sink refused for good, newest first.
#[utoipa::path(get, path = "/v1/dead-letters", operation_id = "list_dead_letters", params(Listing), responses((status = OK, body = Page<DeadLetter>)))]
pub async fn list(
    State(api): State<Arc<Api>>,
    caller: Caller,
    Query(Listing { sink, limit, cursor }): Query<Listing>,
) -> Result<Json<Page<DeadLetter>>, Problem> {
    let limit = limit.unwrap_or_default();
    if let Some(name) = sink.as_ref().filter(|_| caller.require_operator(Scope::Read).is_ok())
        && !api.query(|index| index.dead_letter_counts()).await?.contains_key(name)
    {
        check_name("sink", name, api.current().roster.config.sinks.keys())?;
    }
    let filter = LetterFilter {
        sink,
        customer: caller.narrow(Scope::Read, None)?,
        before: cursor.as_ref().map(Cursor::position).transpose()?,
        ..LetterFilter::default()
    };
    let found = api.query(move |index| {
        let rows = index.dead_letters(&filter, limit.get() + 1)?.into_iter();
        rows.map(|(first, record)| Ok((first.into(), DeadLetter::parse(&record, index.log())?)))
            .collect()
    });
    Ok(Json(Page::of(found.await?, limit)))
}

/// With neither, all.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Which {
    sink: Option<String>,
    id: Option<Id>,
}

#[derive(Serialize, ToSchema)]
pub struct Resent {
    resent: usize,
}

/// Sends dead letters again, oldest first. Those of a sink that has left the config stay.
#[utoipa::path(post, path = "/v1/dead-letters/resend", operation_id = "resend_dead_letters", request_body = Which, responses((status = OK, body = Resent)))]
pub async fn resend(
    State(api): State<Arc<Api>>,
    caller: Caller,
    Body(Which { sink, id }): Body<Which>,
) -> Result<Json<Resent>, Problem> {
    caller.require_operator(Scope::Admin)?;
    let config = api.current().roster.config.clone();
    if let Some(name) = &sink {
        check_name("sink", name, config.sinks.keys())?;
    }
    let _turn = api.resending.lock().await;
    // Or letters that are refused again would go round without end.
    let before = Some(api.stages.index.log().end());
    let mut sinks = api.query(|index| index.dead_letter_counts()).await?;
    sinks.retain(|name, _| {
        config.sinks.contains_key(name) && sink.as_ref().is_none_or(|sink| sink == name)
    });

    let mut resent = 0;
    for sink in sinks.into_keys() {
        let filter =
            LetterFilter { sink: Some(sink), id, before, oldest_first: true, ..Default::default() };
        resent += resend_all(&api, filter).await?;
    }
    if id.is_some() && resent == 0 {
        let detail = "no running sink has a dead letter with this id";
        return Err(Problem::new(StatusCode::NOT_FOUND, "not_found", detail));
    }
    Ok(Json(Resent { resent }))
}

async fn resend_all(api: &Api, filter: LetterFilter) -> Result<usize, Problem> {
    let mut resent = 0;
    loop {
        // Each step takes its letters off the list, so the next finds the following ones.
        let filter = filter.clone();
        let drafts = api.query(move |index| {
            let rows = index.dead_letters(&filter, RESEND_STEP)?.into_iter();
            rows.map(|(_, record)| Ok(dead_letter::resend(&record, index.log())?)).collect()
        });
        let drafts: Vec<_> = drafts.await?;
        if drafts.is_empty() {
            return Ok(resent);
        }
        resent += drafts.len();
        api.stages.owners.commit(drafts).await?;
    }
}
