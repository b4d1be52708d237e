//! The routes under `/v1/dead-letters`.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};

use super::auth::Caller;
use super::extract::{Body, Query};
use super::page::{Cursor, Limit, Page};
use super::replay::check_name;
use super::{Api, Problem};
use crate::event::Id;
use crate::index::LetterFilter;
use crate::sink::dead_letter::{self, DeadLetter};

/// How many letters are in memory at a time while they are sent again.
const RESEND_STEP: usize = 64;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listing {
    sink: Option<String>,
    #[serde(default)]
    limit: Limit,
    cursor: Option<Cursor>,
}

/// Newest first. A customer's token sees those of its own events.
pub async fn list(
    State(api): State<Arc<Api>>,
    caller: Caller,
    Query(Listing { sink, limit, cursor }): Query<Listing>,
) -> Result<Json<Page<DeadLetter>>, Problem> {
    let filter = LetterFilter {
        sink,
        customer: caller.narrow(None)?,
        before: cursor.map(Cursor::position),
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
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Which {
    sink: Option<String>,
    id: Option<Id>,
}

#[derive(Serialize)]
pub struct Resent {
    resent: usize,
}

/// Oldest first. The letters of a sink that has left the config stay.
pub async fn resend(
    State(api): State<Arc<Api>>,
    caller: Caller,
    Body(Which { sink, id }): Body<Which>,
) -> Result<Json<Resent>, Problem> {
    caller.require_operator()?;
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
        dead_letter::commit(&api.stages.events, drafts).await?;
    }
}
