//! The `[cluster]` table.

use std::path::{Path, PathBuf};
use std::time::Duration;

use burstline_core::values;
use burstline_core::values::Secret;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Config, Error};
use crate::net::address::Address;
use crate::net::nats::NatsLogin;

/// `[cluster]`: the NATS servers that hold the cluster's data, and this node's roles.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Cluster {
    /// The NATS servers. Any one of them is enough to start.
    pub nats: Vec<Address>,
    pub roles: Vec<Role>,
    /// The prefix of every stream and subject, so that clusters can share a NATS account.
    pub name: String,
    /// This node's name in `status`. The default is the host's name.
    pub node: Option<String>,
    /// The number of copies of each stream. With fewer than three, the loss of one NATS server
    /// stops the cluster.
    #[serde(deserialize_with = "values::count::<_, 1, 5>")]
    pub replicas: usize,
    /// The number of partitions, and so the most nodes that decode. It is fixed when the streams
    /// are created.
    #[serde(deserialize_with = "values::count::<_, 1, 64>")]
    pub partitions: usize,
    /// How long a retry is recognised as a duplicate. Each NATS server holds the ids of that period
    /// in memory.
    #[serde(deserialize_with = "values::duration")]
    pub duplicate_window: Duration,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub token: Option<Secret>,
    /// A `.creds` file, with a JWT and its seed.
    pub credentials_file: Option<PathBuf>,
    /// The certificates to trust in place of the system's authorities. With this key, TLS is
    /// required.
    pub ca_file: Option<PathBuf>,
}

impl Default for Cluster {
    fn default() -> Self {
        Self {
            nats: Vec::new(),
            roles: vec![Role::Ingest, Role::Decode],
            name: "burstline".into(),
            node: None,
            replicas: 3,
            partitions: 16,
            // The gateway retries for twelve hours.
            duplicate_window: Duration::from_secs(13 * 3600),
            username: None,
            password: None,
            token: None,
            credentials_file: None,
            ca_file: None,
        }
    }
}

/// A job that a node of a cluster does.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// The node receives MO messages and stores them in the journal.
    Ingest,
    /// The node owns partitions, and answers the API.
    Decode,
}

impl Cluster {
    pub fn login(&self) -> NatsLogin<'_> {
        NatsLogin {
            url: &self.nats[0],
            username: self.username.as_deref(),
            password: self.password.as_ref(),
            token: self.token.as_ref(),
            credentials_file: self.credentials_file.as_deref(),
            ca_file: self.ca_file.as_deref(),
        }
    }

    pub(super) fn resolve_paths(&mut self, folder: &Path) {
        for path in [&mut self.credentials_file, &mut self.ca_file].into_iter().flatten() {
            *path = folder.join(&path);
        }
    }

    pub(super) fn check(&self, config: &Config) -> Result<(), Error> {
        let is_word = |text: &str| {
            (1..=32).contains(&text.len())
                && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        let scheme = self.nats.first().map(Address::scheme);
        let rules = [
            (
                scheme.is_some(),
                "cluster.nats",
                "list the servers, as in [\"nats://10.0.0.1:4222\"]",
            ),
            (
                self.nats
                    .iter()
                    .all(|url| url.is_for(&["nats", "tls"]) && Some(url.scheme()) == scheme),
                "cluster.nats",
                "start all with nats://, or all with tls://",
            ),
            (!self.roles.is_empty(), "cluster.roles", "name `ingest`, `decode` or both"),
            (is_word(&self.name), "cluster.name", "write 1 to 32 letters, digits and `-`"),
            (
                self.duplicate_window >= Duration::from_secs(60),
                "cluster.duplicate_window",
                "it is at least a minute",
            ),
            (
                config.http.token.is_some() || !self.roles.contains(&Role::Decode),
                "cluster",
                "every node must accept the same token; set `http.token`",
            ),
        ];
        let broken = rules.into_iter().find(|(holds, ..)| !holds);
        if let Some((_, key, fix)) = broken {
            return Err(config.origin.error(key, fix));
        }
        let checked = self.login().check_credentials_file();
        checked.map_err(|why| config.origin.error("cluster.credentials_file", why))
    }
}
