//! `type = "mqtt"`, `"nats"` and `"postgres"`
//!
//! In each, `username` and `password` take the place of those in the `url`, `ca_file` is trusted in
//! place of the system's authorities, and `timeout` is for connecting and for each delivery.

use std::path::{Path, PathBuf};
use std::time::Duration;

use burstline_core::values;
use burstline_core::values::Secret;
use serde::Deserialize;
use tokio_postgres::config::SslMode;

use super::{Mistake, require, usual_timeout};
use crate::net::address::Address;
use crate::sinks::template::Template;

/// One message for each event, at QoS 1.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MqttSink {
    pub url: Address,
    #[serde(default = "usual_topic")]
    pub topic: Template,
    /// Random if absent. A broker drops the older of two connections that have the same.
    pub client_id: Option<String>,
    /// Whether other nodes of a cluster may have the same `client_id`.
    #[serde(skip)]
    pub shares_client_id: bool,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub ca_file: Option<PathBuf>,
    #[serde(default = "usual_timeout", deserialize_with = "values::duration")]
    pub timeout: Duration,
}

impl MqttSink {
    /// A `client_id` that ends with the node's name is taken to be that node's own.
    pub fn join_cluster(&mut self, node: Option<&str>) {
        let is_own = self.client_id.as_ref().zip(node).is_some_and(|(id, node)| id.ends_with(node));
        self.shares_client_id = !is_own;
    }

    pub(super) fn check(&self) -> Result<(), Mistake> {
        require(self.url.is_for(&["mqtt", "mqtts"]), "url", "start it with mqtt:// or mqtts://")?;
        require(
            self.ca_file.is_none() || self.url.scheme() == "mqtts",
            "ca_file",
            "it has no effect unless `url` starts with mqtts://",
        )?;
        let has_wildcard = self.topic.0.contains(['#', '+']);
        require(!has_wildcard, "topic", "`#` and `+` are for subscribers; use {imei} and the like")
    }
}

/// One JetStream message for each event.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NatsSink {
    pub url: Address,
    #[serde(default = "usual_subject")]
    pub subject: Template,
    /// Created, with no limits, if it is missing. If absent, some stream must take the subjects.
    pub stream: Option<String>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub token: Option<Secret>,
    /// A `.creds` file, with a JWT and its seed.
    pub credentials_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    #[serde(default = "usual_timeout", deserialize_with = "values::duration")]
    pub timeout: Duration,
}

/// The keys that a sink and a cluster both have for NATS.
pub struct NatsLogin<'a> {
    pub url: &'a Address,
    pub username: Option<&'a str>,
    pub password: Option<&'a Secret>,
    pub token: Option<&'a Secret>,
    pub credentials_file: Option<&'a Path>,
    pub ca_file: Option<&'a Path>,
}

impl NatsSink {
    pub fn login(&self) -> NatsLogin<'_> {
        NatsLogin {
            url: &self.url,
            username: self.username.as_deref(),
            password: self.password.as_ref(),
            token: self.token.as_ref(),
            credentials_file: self.credentials_file.as_deref(),
            ca_file: self.ca_file.as_deref(),
        }
    }

    pub(super) fn check(&self) -> Result<(), Mistake> {
        let is_token = |text: &str| {
            !text.is_empty() && !text.contains(|c: char| c.is_whitespace() || ".*>".contains(c))
        };
        require(self.url.is_for(&["nats", "tls"]), "url", "start it with nats:// or tls://")?;
        require(
            self.subject.0.split('.').all(is_token),
            "subject",
            "write words with dots between, and no space, `*` or `>`",
        )?;
        require(
            self.stream.as_deref().is_none_or(|name| is_token(name) && !name.contains(['/', '\\'])),
            "stream",
            "write one word, with no dot, slash, `*` or `>`",
        )
    }
}

/// One row for each event.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PostgresSink {
    pub url: Address,
    /// `name` or `schema.name`. Created if it is missing.
    #[serde(default = "usual_table")]
    pub table: String,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub ca_file: Option<PathBuf>,
    #[serde(default = "usual_timeout", deserialize_with = "values::duration")]
    pub timeout: Duration,
}

impl PostgresSink {
    /// What the keys say about connecting. Whenever TLS is used, the certificate is verified.
    pub fn connection(&self) -> Result<tokio_postgres::Config, Mistake> {
        let (base, query) = self.url.expose().as_str().split_once('?').unzip();
        let (modes, rest): (Vec<_>, Vec<_>) =
            query.unwrap_or_default().split('&').partition(|pair| pair.starts_with("sslmode="));
        let mode = match (modes.last().and_then(|pair| pair.split('=').nth(1)), &self.ca_file) {
            (Some("disable"), Some(_)) => {
                return Err(("ca_file", "it has no effect with sslmode=disable"));
            }
            (None | Some("disable"), None) => SslMode::Disable,
            (Some("prefer"), None) => SslMode::Prefer,
            (None | Some("prefer" | "require" | "verify-ca" | "verify-full"), _) => {
                SslMode::Require
            }
            _ => return Err(("url", "sslmode is disable, prefer, require or verify-full")),
        };
        let url = format!("{}?{}", base.unwrap_or(self.url.expose().as_str()), rest.join("&"));
        let mut connection: tokio_postgres::Config = url.parse().map_err(|_| {
            ("url", "a parameter after its `?` is unknown or wrong; for sslrootcert use `ca_file`")
        })?;
        connection.ssl_mode(mode);
        if let Some(username) = &self.username {
            connection.user(username);
        }
        if let Some(password) = &self.password {
            connection.password(password.expose());
        }
        Ok(connection)
    }

    pub(super) fn check(&self) -> Result<(), Mistake> {
        let is_name = |name: &str| {
            (1..=63).contains(&name.len())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        let is_postgres = ["postgres", "postgresql"].contains(&self.url.scheme());
        require(is_postgres, "url", "start it with postgres://")?;
        require(
            self.table.splitn(2, '.').all(is_name),
            "table",
            "write `name` or `schema.name`, each 1 to 63 letters, digits and `_`",
        )?;
        require(!self.connection()?.get_hosts().is_empty(), "url", "it names no host; add one")
    }
}

fn usual_topic() -> Template {
    Template("burstline/{customer}/{imei}/{type}".into())
}

fn usual_subject() -> Template {
    Template("burstline.{customer}.{imei}.{type}".into())
}

fn usual_table() -> String {
    "burstline_events".into()
}
