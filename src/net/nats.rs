//! Logging in to NATS and checking its version, for the sink and for the cluster.

use anyhow::Context;
use async_nats::{Client, ConnectOptions};

use crate::config::NatsLogin;
use crate::net::tls;

pub async fn options(login: NatsLogin<'_>) -> anyhow::Result<ConnectOptions> {
    let mut options =
        ConnectOptions::new().name("burstline").tls_client_config(tls::client(login.ca_file)?);
    let requires_tls = login.url.scheme() == "tls" || login.ca_file.is_some();
    options = if requires_tls { options.require_tls(true) } else { options.tls_optional() };
    let (username, password) = login.url.login(login.username, login.password);
    options = match (login.token, password.expose()) {
        (Some(token), _) => options.token(token.expose().to_owned()),
        (None, "") if username.is_empty() => options,
        // As other clients read nats://token@host.
        (None, "") if login.username.is_none() => options.token(username),
        (None, password) => options.user_and_password(username, password.to_owned()),
    };
    if let Some(path) = login.credentials_file {
        let read = options.credentials_file(path).await;
        options = read.with_context(|| format!("cannot use {}", path.display()))?;
    }
    Ok(options)
}

/// The server's version, if it is older than `major.minor`.
pub fn version_below(client: &Client, major: u32, minor: u32) -> Option<String> {
    let version = client.server_info().version;
    let mut numbers = version.trim_start_matches('v').split('.').map(str::parse::<u32>);
    let found = (numbers.next()?.ok()?, numbers.next()?.ok()?);
    (found < (major, minor)).then_some(version)
}
