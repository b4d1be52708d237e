//! The main thread's job while the server runs: signals, plugin files that change, and leases.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Receiver;
use tokio::runtime::Handle;
use tokio::signal::unix::{SignalKind, signal};

use super::Server;
use crate::config::{Config, PluginSource};

/// A plugin file is loaded once it has looked the same twice, this far apart.
const WATCH_INTERVAL: Duration = Duration::from_millis(250);

/// A log that waits for room on a full disk, or for NATS, would hold up a stop for ever.
const STOP_LIMIT: Duration = Duration::from_secs(40);

pub enum Signal {
    Reload,
    Stop,
}

pub type Signals = Receiver<Signal>;

impl Signal {
    /// Call it before starting the server, or a signal during the start would kill it.
    pub fn listen(runtime: &Handle) -> std::io::Result<Signals> {
        let _context = runtime.enter();
        let mut hang_up = signal(SignalKind::hangup())?;
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        let (sender, signals) = crossbeam_channel::bounded(2);
        runtime.spawn(async move {
            loop {
                tokio::select! {
                    // A reload that waits will see the latest files; and this leaves room for the stop.
                    _ = hang_up.recv() => if sender.is_empty() { _ = sender.send(Self::Reload) },
                    _ = interrupt.recv() => break,
                    _ = terminate.recv() => break,
                }
            }
            let _ = sender.send(Self::Stop);
            let how = match tokio::time::timeout(STOP_LIMIT, interrupt.recv()).await {
                Ok(_) => "stopping at once",
                Err(_) => "the stop has taken too long",
            };
            tracing::warn!("{how}; the next start goes on with what is stored");
            process::exit(1);
        });
        Ok(signals)
    }
}

/// Runs `server` until it is told to stop. `file` is where its config came from.
pub fn supervise(mut server: Server, file: Option<&Path>, signals: &Signals) -> anyhow::Result<()> {
    let mut loaded = stamps(server.config());
    let mut seen = loaded.clone();
    loop {
        server.tend()?;
        let signal = if loaded.is_empty() && server.leases.is_none() {
            signals.recv().ok()
        } else {
            signals.recv_timeout(WATCH_INTERVAL).ok()
        };
        let config = match (signal, file) {
            (Some(Signal::Stop), _) => {
                server.stop();
                return Ok(());
            }
            (Some(Signal::Reload), Some(file)) => Config::load(file).map(Arc::new),
            (Some(Signal::Reload), None) => Ok(server.config().clone()),
            // The config file may be half edited, so a changed plugin does not bring it in.
            (None, _) => {
                let before = std::mem::replace(&mut seen, stamps(server.config()));
                if seen == loaded || seen != before {
                    continue;
                }
                loaded = seen.clone();
                Ok(server.config().clone())
            }
        };
        // Taken before the files are read, so that a change meanwhile is not missed.
        let prepared = config
            .map_err(anyhow::Error::from)
            .and_then(|config| Ok((stamps(&config), server.prepare(config)?)));
        *server.metrics.reload_error.lock() =
            prepared.as_ref().err().map(|error| format!("{error:#}"));
        match prepared {
            Ok((stamps, prepared)) => {
                server.reload(prepared)?;
                loaded = stamps;
                server.config().doubts().iter().for_each(|doubt| tracing::warn!("{doubt}"));
                tracing::info!("reloaded");
            }
            Err(error) => tracing::error!("not reloaded, and running on as before: {error:#}"),
        }
    }
}

/// What changes when a file is written or replaced.
type Stamp = Option<(u64, u64, i64, i64)>;

fn stamps(config: &Config) -> BTreeMap<PathBuf, Stamp> {
    let mut stamps = BTreeMap::new();
    for customer in config.customers.values() {
        if let Some(PluginSource::File(path)) = &customer.plugin
            && !stamps.contains_key(path)
        {
            let stamp = fs::metadata(path)
                .ok()
                .map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()));
            stamps.insert(path.clone(), stamp);
        }
    }
    stamps
}
