//! The console's files, from `console/site`. They hold no data, so they need no token.

use std::borrow::Cow;

use axum::extract::Path;
use axum::http::StatusCode;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS,
};
use axum::response::{IntoResponse, Response};
use include_dir::{Dir, include_dir};

use super::Problem;

static SITE: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/console/site");

/// The content security policy: the browser runs only our scripts, and contacts no other host.
const POLICY: &str =
    "default-src 'self'; img-src 'self' data:; base-uri 'none'; frame-ancestors 'none'";

pub async fn page() -> Result<Response, Problem> {
    file(Path("index.html".to_owned())).await
}

pub async fn file(Path(name): Path<String>) -> Result<Response, Problem> {
    let content = read(&name).ok_or_else(|| {
        Problem::new(StatusCode::NOT_FOUND, "not_found", "the console has no such file")
    })?;
    let kind = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("json") => "application/json",
        Some("svg") => "image/svg+xml",
        _ => "application/octet-stream",
    };
    let headers = [
        (CONTENT_TYPE, kind),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-cache"),
    ];
    Ok((headers, content).into_response())
}

fn read(name: &str) -> Option<Cow<'static, [u8]>> {
    // This lets a developer change the console without rebuilding the server.
    if cfg!(debug_assertions)
        && let Some(folder) = std::env::var_os("BURSTLINE_CONSOLE_DIR")
        && !name.contains("..")
        && !name.starts_with('/')
    {
        return std::fs::read(std::path::Path::new(&folder).join(name)).ok().map(Cow::from);
    }
    SITE.get_file(name).map(|file| file.contents().into())
}
