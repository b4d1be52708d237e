//! Logging in to NATS and checking its version, for the sink and for the cluster.

use std::io::ErrorKind;
use std::path::Path;

use anyhow::Context;
use async_nats::{Client, ConnectOptions};
use burstline_core::values::Secret;

use super::address::Address;
use crate::net::tls;
use crate::system::files::{self, MAX_SECRET};

/// The config keys for a NATS connection, which a sink and a cluster both have.
pub struct NatsLogin<'a> {
    pub url: &'a Address,
    pub username: Option<&'a str>,
    pub password: Option<&'a Secret>,
    pub token: Option<&'a Secret>,
    pub credentials_file: Option<&'a Path>,
    pub ca_file: Option<&'a Path>,
}

impl NatsLogin<'_> {
    /// Checks the size of the credentials file, because the NATS client would read a file of any
    /// size. Other faults are reported when the file is used.
    pub fn check_credentials_file(&self) -> Result<(), String> {
        let Some(path) = self.credentials_file else { return Ok(()) };
        match files::read_limited(path, MAX_SECRET) {
            Err(cause) if cause.kind() == ErrorKind::FileTooLarge => {
                Err(format!("cannot read {}: {cause}", path.display()))
            }
            _ => Ok(()),
        }
    }
}

pub async fn options(login: NatsLogin<'_>) -> anyhow::Result<ConnectOptions> {
    let mut options =
        ConnectOptions::new().name("burstline").tls_client_config(tls::client(login.ca_file)?);
    let requires_tls = login.url.scheme() == "tls" || login.ca_file.is_some();
    options = if requires_tls { options.require_tls(true) } else { options.tls_optional() };
    let (username, password) = login.url.login(login.username, login.password);
    options = match (login.token, password.expose()) {
        (Some(token), _) => options.token(token.expose().to_owned()),
        (None, "") if username.is_empty() => options,
        // Other clients also read a lone user name as a token: nats://token@host.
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
