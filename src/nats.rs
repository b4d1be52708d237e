//! Logging in to NATS, for the sink and for the cluster.

use anyhow::Context;
use async_nats::ConnectOptions;

use crate::config::NatsLogin;

pub async fn options(login: NatsLogin<'_>) -> anyhow::Result<ConnectOptions> {
    let mut options = ConnectOptions::new()
        .name("burstline")
        .require_tls(login.url.scheme() == "tls" || login.ca_file.is_some());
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
    Ok(login
        .ca_file
        .map(Into::into)
        .into_iter()
        .fold(options, ConnectOptions::add_root_certificates))
}
