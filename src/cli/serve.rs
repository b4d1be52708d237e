//! `burstline serve`

use std::path::{Path, PathBuf};

use super::CONFIG_FILE;
use crate::config::Config;
use crate::net::ip::Listen;
use crate::server::{self, Server, Signal};
use crate::telemetry::stderr;

const MAX_WAITING_RELOADS: usize = 64;

/// The arguments of `burstline serve`.
#[derive(clap::Args)]
pub struct Args {
    /// The config file. Without one, the server listens on loopback, accepts every device, and
    /// writes events to data/events.jsonl
    #[arg(short, long, value_name = "FILE", env = "BURSTLINE_CONFIG")]
    config: Option<PathBuf>,
    /// The same as --config
    #[arg(conflicts_with_all = ["plugin", "listen"])]
    file: Option<PathBuf>,
    /// With no config: decode with this bundled plugin or .wasm file
    #[arg(long, conflicts_with = "config")]
    plugin: Option<String>,
    /// With no config: the loopback address for MO messages [default: 127.0.0.1:10800]
    #[arg(long, value_name = "ADDRESS", conflicts_with = "config")]
    listen: Option<Listen>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    stderr::stop_blocking()?;
    let runtime = super::server_runtime()?;
    let signals = Signal::listen(runtime)?;
    let file = args.file.or(args.config);
    let config = match &file {
        Some(file) => Config::load(file)?,
        None => {
            if Path::new(CONFIG_FILE).exists() {
                tracing::warn!(
                    "{CONFIG_FILE} is not used; add `--config {CONFIG_FILE}` if it should be"
                );
            }
            Config::standalone(Path::new("data"), args.listen, args.plugin.map(Into::into))?
        }
    };
    config.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    let (reloads, requests) = crossbeam_channel::bounded(MAX_WAITING_RELOADS);
    let server = Server::start(config, runtime, reloads)?;
    server::supervise(server, file.as_deref(), &signals, &requests)
}
