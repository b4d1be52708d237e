//! The config file: its keys, their defaults, and the checks between them.
//!
//! A [`Config`] that has loaded is consistent and its paths are resolved. Whether its plugins
//! work is for `plugin` to say.

mod cluster;
mod devices_file;
mod document;
mod email;
mod mt;
#[cfg(test)]
mod tests;
mod validate;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use burstline_core::event::Id;
use burstline_core::values;
use burstline_core::values::Secret;
use burstline_directip::ByteOrder;
pub use cluster::{Cluster, Role};
pub use document::{Document, Error, Origin};
pub use email::{Email, Imap, Smtp};
pub use mt::Mt;
use serde::{Deserialize, Deserializer};

use crate::catalog::{self, Catalog, Customer, Pattern, PluginSource, Sink, Token, Transport};
use crate::net::ip::{Listen, Network};
use crate::sinks::KeyError;

/// The keys in which the nodes of a cluster may differ.
const NODE_KEYS: &[&str] = &["data_dir", "mo.", "http.listen", "storage.", "decode.", "cluster."];

/// What `burstline init` writes.
pub const TEMPLATE: &str = include_str!("template.toml");

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    /// Holds the logs. One server at a time, on a local file system.
    pub data_dir: PathBuf,
    pub mo: Mo,
    pub mt: Mt,
    pub email: Email,
    pub http: Http,
    pub storage: Storage,
    pub retention: Retention,
    pub decode: Decode,
    pub cluster: Option<Cluster>,
    #[serde(skip)]
    pub catalog: Arc<Catalog>,
    // The catalog's tables as the file declares them. Loading moves them into `catalog`.
    tokens: BTreeMap<String, Token>,
    sinks: BTreeMap<String, Sink>,
    customers: BTreeMap<String, Customer>,
    /// Of the keys that the nodes of a cluster share, as they are written.
    #[serde(skip)]
    shared_keys: u128,
    #[serde(skip)]
    pub origin: Origin,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            data_dir: "data".into(),
            mo: Mo::default(),
            mt: Mt::default(),
            email: Email::default(),
            http: Http::default(),
            storage: Storage::default(),
            retention: Retention::default(),
            decode: Decode::default(),
            cluster: None,
            tokens: BTreeMap::new(),
            sinks: BTreeMap::new(),
            customers: BTreeMap::new(),
            catalog: Arc::default(),
            shared_keys: 0,
            origin: Origin::default(),
        }
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        Self::from_document(&Document::read(path)?)
    }

    /// The config of `serve` without a file: every device, to `events.jsonl` in `data_dir`.
    pub fn standalone(
        data_dir: &Path,
        listen: Option<Listen>,
        plugin: Option<PluginSource>,
    ) -> Result<Self, Error> {
        let sink = Sink::file(data_dir.join("events.jsonl"));
        let devices = vec![Pattern::ALL];
        let customer =
            Customer { devices, plugin, sinks: vec!["events".into()], ..Customer::default() };
        validate::finish(Self {
            data_dir: data_dir.to_owned(),
            mo: Mo { listen: listen.unwrap_or(Mo::default().listen), ..Mo::default() },
            sinks: [("events".into(), sink)].into(),
            customers: [("default".into(), customer)].into(),
            origin: Origin::named("the built-in config"),
            ..Self::default()
        })
    }

    pub fn from_document(document: &Document) -> Result<Self, Error> {
        let mut shared_keys = 0;
        let (config, origin) = document.deserialize::<Self>(|root, origin| {
            shared_keys = document::digest(root, NODE_KEYS)?;
            document::substitute(root, origin)?;
            document::fold_choices(
                root,
                &[
                    "io",
                    "type",
                    "types",
                    "format",
                    "scopes",
                    "transport",
                    "roles",
                    "legacy_byte_order",
                ],
            )?;
            document::nest_by_type(root, "sinks", catalog::SHARED_SINK_KEYS, origin)
        })?;
        validate::finish(Self { origin, shared_keys, ..config })
    }

    /// Only `data_dir` and `[http]`, so that a client needs none of the other secrets.
    pub fn load_for_client(path: &Path) -> Result<Self, Error> {
        let (config, origin) = Document::read(path)?.deserialize::<Self>(|root, origin| {
            *root =
                ["data_dir", "http"].into_iter().filter_map(|key| root.remove_entry(key)).collect();
            document::substitute(root, origin)
        })?;
        validate::finish(Self { origin, ..config })
    }

    /// Takes from `running` the keys that only a start can change. Returns those that differed.
    pub fn keep_start_keys(&mut self, running: &Self) -> Vec<&'static str> {
        fn keep<T: Clone + PartialEq>(new: &mut T, running: &T) -> bool {
            std::mem::replace(new, running.clone()) != *running
        }
        let keys = [
            ("data_dir", keep(&mut self.data_dir, &running.data_dir)),
            ("[mo]", keep(&mut self.mo, &running.mo)),
            ("http.listen", keep(&mut self.http.listen, &running.http.listen)),
            ("[storage]", keep(&mut self.storage, &running.storage)),
            ("[cluster]", keep(&mut self.cluster, &running.cluster)),
        ];
        keys.into_iter().filter_map(|(key, differed)| differed.then_some(key)).collect()
    }

    /// Whether the keys are set that `transport` needs.
    pub fn can_send_by(&self, transport: Transport) -> bool {
        match transport {
            Transport::DirectIp => self.mt.gateway.is_some(),
            Transport::Email => self.email.smtp.is_some(),
        }
    }

    /// A server that runs alone has every role.
    pub fn has_role(&self, role: Role) -> bool {
        self.cluster.as_ref().is_none_or(|cluster| cluster.roles.contains(&role))
    }

    /// The same on nodes that agree on customers, their devices, sinks and all else that they share.
    pub fn fingerprint(&self) -> Id {
        Id::hash(&[&self.shared_keys.to_be_bytes(), &self.catalog.claims.digest().to_be_bytes()])
    }

    /// Gives an error in a key of the sink `name` its file and line.
    pub fn sink_error(&self, name: &str, KeyError { key, message }: KeyError) -> Error {
        self.origin.error(&format!("sinks.{name}.{key}"), message)
    }

    /// Things that are allowed and probably not meant.
    pub fn warnings(&self) -> Vec<Error> {
        validate::warnings(self)
    }
}

/// `[mo]`: where the gateway delivers.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Mo {
    /// `[::]` takes IPv4 and IPv6.
    pub listen: Listen,
    /// For Legacy DirectIP, which has no confirmation. The other keys apply to it too.
    pub legacy_listen: Option<Listen>,
    /// No specification gives it. If absent, it is detected in each frame.
    #[serde(deserialize_with = "byte_order")]
    pub legacy_byte_order: Option<ByteOrder>,
    /// Who may connect: the only authentication that DirectIP has. Loopback if absent.
    pub allow: Option<Vec<Network>>,
    /// Peers that send a PROXY header, which `allow` then applies to. A proxy accepts on our
    /// behalf, so a device without confirmations can lose messages behind one.
    pub proxy_from: Vec<Network>,
    /// Takes the socket from systemd in place of `listen`. The same hazard applies.
    pub socket_activation: bool,
    pub io: Io,
    /// Threads that accept and read, each with a listener and a driver of its own. They share the
    /// journal. One is enough for tens of thousands of messages a second.
    #[serde(deserialize_with = "values::count::<_, 1, 64>")]
    pub rings: usize,
    /// If false, the gateway's queue stalls on any device that is provisioned for confirmations.
    pub confirm: bool,
    /// For the whole frame, counted from the connection.
    #[serde(deserialize_with = "values::duration")]
    pub read_timeout: Duration,
    /// At the cap the oldest idle connection makes room. The descriptor limit may lower it.
    #[serde(deserialize_with = "values::count::<_, 1, 1_000_000>")]
    pub max_connections: usize,
    /// How many of the latest messages a retry is recognised among. Each takes about 50 bytes.
    #[serde(deserialize_with = "values::count::<_, 100_000, 100_000_000>")]
    #[serde(rename = "duplicate_window_messages")]
    pub duplicate_window: usize,
}

impl Mo {
    pub fn allows(&self, peer: IpAddr) -> bool {
        match &self.allow {
            Some(networks) => networks.iter().any(|network| network.contains(peer)),
            None => peer.to_canonical().is_loopback(),
        }
    }
}

impl Default for Mo {
    fn default() -> Self {
        Self {
            listen: Listen((Ipv4Addr::LOCALHOST, 10800).into()),
            legacy_listen: None,
            legacy_byte_order: None,
            allow: None,
            proxy_from: Vec::new(),
            socket_activation: false,
            io: Io::Auto,
            rings: 1,
            confirm: true,
            read_timeout: Duration::from_secs(10),
            max_connections: 16_384,
            duplicate_window: 100_000,
        }
    }
}

fn byte_order<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<ByteOrder>, D::Error> {
    values::parsed(deserializer, "\"big\" or \"little\"").map(Some)
}

/// Which driver runs the sockets.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Io {
    /// `uring` where the kernel allows it, else `poll`.
    Auto,
    Uring,
    Poll,
}

/// `[http]`: the API.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Http {
    /// Plain HTTP: put TLS in front of it before it leaves loopback. If absent,
    /// [`Http::DEFAULT_ADDRESS`], or a free port when that is taken.
    pub listen: Option<Listen>,
    /// The operator's token. If absent, one is generated into the data directory.
    pub token: Option<Secret>,
}

impl Http {
    pub const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8080);
}

/// `[storage]`
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Storage {
    /// Of each log file. Start-up reads the last two of each log, so larger ones slow it.
    #[serde(deserialize_with = "values::size::<_, { 64 << 10 }, { 1 << 30 }>")]
    pub segment_size: usize,
    /// With less free on the disk, the MO port is closed. Never less than four segments and 8 MiB.
    #[serde(deserialize_with = "values::size::<_, 0, { 1 << 60 }>")]
    min_free: usize,
}

impl Storage {
    pub fn min_free(&self) -> u64 {
        self.min_free.max(4 * self.segment_size + (8 << 20)) as u64
    }
}

/// `[retention]`: whole segments go, oldest first, once either limit is passed.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Retention {
    /// What is deleted cannot be queried, exported or replayed.
    #[serde(deserialize_with = "values::duration")]
    pub max_age: Duration,
    /// Of both logs together. Undelivered events may keep them above it.
    #[serde(deserialize_with = "values::size::<_, { 256 << 10 }, { 1 << 60 }>")]
    pub max_size: usize,
}

impl Default for Retention {
    fn default() -> Self {
        Self { max_age: Duration::from_secs(400 * 86_400), max_size: 1 << 60 }
    }
}

impl Default for Storage {
    fn default() -> Self {
        Self { segment_size: 16 << 20, min_free: 0 }
    }
}

/// `[decode]`
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Decode {
    /// Threads that run plugins: half the cores, and at most eight, unless set.
    #[serde(deserialize_with = "values::count::<_, 1, 64>")]
    pub workers: usize,
}

impl Default for Decode {
    fn default() -> Self {
        Self {
            workers: thread::available_parallelism().map_or(1, |cores| cores.get() / 2).clamp(1, 8),
        }
    }
}
