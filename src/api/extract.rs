//! Request extractors that report every error as a problem document.

use axum::body::Bytes;
use axum::extract::{self, DefaultBodyLimit, FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::Response;
use burstline_core::text;
use burstline_core::time::Time;
use serde::de::DeserializeOwned;

use super::{MAX_BODY, Problem};

/// The size limit of a request's path, query, and header names and values together.
const MAX_HEAD: usize = 32 << 10;

/// Enforces [`MAX_HEAD`], which is below the size at which the HTTP library stops reading.
pub async fn limit_head(request: Request, next: Next) -> Result<Response, Problem> {
    let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
    let headers = request.headers().iter().map(|(name, value)| name.as_str().len() + value.len());
    if target + headers.sum::<usize>() > MAX_HEAD {
        let detail = format!("a request's address and headers may have {MAX_HEAD} bytes");
        return Err(Problem::new(
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            "head_too_large",
            detail,
        ));
    }
    Ok(next.run(request).await)
}

/// A JSON body, whatever its content type. An empty body counts as `{}`.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        LargeBody::<T, MAX_BODY>::from_request(request, state).await.map(|body| Self(body.0))
    }
}

/// A [`Body`] with a limit of its own.
pub struct LargeBody<T, const LIMIT: usize>(pub T);

impl<T: DeserializeOwned, S: Send + Sync, const LIMIT: usize> FromRequest<S>
    for LargeBody<T, LIMIT>
{
    type Rejection = Problem;

    async fn from_request(mut request: Request, state: &S) -> Result<Self, Problem> {
        DefaultBodyLimit::max(LIMIT).apply(&mut request);
        let bytes =
            Bytes::from_request(request, state).await.map_err(|why| match why.status() {
                status @ StatusCode::PAYLOAD_TOO_LARGE => {
                    Problem::new(status, "body_too_large", format!("a body may have {LIMIT} bytes"))
                }
                _ => bad_request_from(why.body_text()),
            })?;
        let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        let parsed = axum::Json::from_bytes(if json.is_empty() { b"{}" } else { json });
        parsed.map(|json| Self(json.0)).map_err(|why| bad_request_from(why.body_text()))
    }
}

/// The parameters of a query string.
pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let query = extract::Query::try_from_uri(&parts.uri);
        query.map(|query| Self(query.0)).map_err(|why| bad_request_from(why.body_text()))
    }
}

/// The one parameter of a path. If it does not parse, the answer is 404.
pub struct Path<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Path<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let path = extract::Path::from_request_parts(parts, state).await;
        path.map(|path| Self(path.0))
            .map_err(|why| Problem::new(StatusCode::NOT_FOUND, "not_found", why.body_text()))
    }
}

pub fn check_name<'a>(
    what: &str,
    name: &str,
    known: impl Iterator<Item = &'a String> + Clone,
) -> Result<(), Problem> {
    if known.clone().any(|known| known == name) {
        return Ok(());
    }
    let name = text::shorten(name, 64);
    let detail =
        format!("there is no {what} `{name}`; {}", text::suggest(&name, known.map(String::as_str)));
    Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "unknown_name", detail))
}

pub fn check_span(since: Option<Time>, until: Option<Time>) -> Result<(), Problem> {
    match since.zip(until) {
        Some((since, until)) if since >= until => {
            Err(Problem::bad_request(format!("`since`, {since}, is not before `until`")))
        }
        _ => Ok(()),
    }
}

/// Makes a 400 from axum's error text, without the words that only name the failed extractor.
fn bad_request_from(text: String) -> Problem {
    let cause = text
        .strip_prefix("Failed to ")
        .and_then(|rest| rest.split_once(": "))
        .map_or(&*text, |(_, cause)| cause);
    Problem::bad_request(
        cause.replace("unknown field", "unknown key").replace("unknown variant", "unknown value"),
    )
}
