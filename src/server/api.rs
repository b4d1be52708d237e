//! Starting and stopping the API, and writing its address and token to files that commands read.

use std::fs;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use burstline_core::values::Secret;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::api;
use crate::api::{ReloadSender, Reloader, Service};
use crate::config::Http;
use crate::sources::directip;
use crate::storage::data_dir;
use crate::storage::data_dir::DataDir;
use crate::system::stage;

/// How long open requests have to finish at a stop.
const GRACE: Duration = Duration::from_secs(1);

/// Opens the API's port.
pub fn bind(config: &Http) -> anyhow::Result<TcpListener> {
    match config.listen {
        Some(listen) => directip::bind(listen.0, "http.listen"),
        // The config does not name this port, so the server must start even if another program has
        // it.
        None => Ok(TcpListener::bind(Http::DEFAULT_ADDRESS)
            .or_else(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))?),
    }
}

/// Returns the operator's token from the config or the data directory, or generates one.
pub fn operator_token(config: &Http, data_dir: &DataDir) -> anyhow::Result<Secret> {
    if let Some(token) = &config.token {
        return Ok(token.clone());
    }
    let path = data_dir.join(data_dir::TOKEN);
    match fs::read_to_string(&path) {
        Ok(text) if !text.trim().is_empty() => return Ok(Secret::new(text.trim().to_owned())),
        Err(error) if error.kind() != ErrorKind::NotFound => {
            return Err(error).context(format!("cannot read {}", path.display()));
        }
        _ => {}
    }
    let token = hex::encode(rand::random::<[u8; 32]>());
    data_dir::replace(&path, format!("{token}\n").as_bytes())?;
    tracing::info!("wrote a token for the API to {}", path.display());
    Ok(Secret::new(token))
}

/// The running HTTP server.
pub struct ApiServer {
    pub address: SocketAddr,
    /// The files with the reload token and the address, in the data directory.
    files: [PathBuf; 2],
    runtime: Handle,
    serving: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl ApiServer {
    pub fn start(
        listener: TcpListener,
        service: Service,
        reloads: ReloadSender,
        data_dir: &DataDir,
        runtime: &Handle,
    ) -> anyhow::Result<Self> {
        let (address, token) = (listener.local_addr()?, hex::encode(rand::random::<[u8; 32]>()));
        let files =
            [data_dir::RELOAD_TOKEN, data_dir::HTTP_ADDRESS].map(|name| data_dir.join(name));
        for (file, line) in files.iter().zip([&token, &address.to_string()]) {
            // A full disk must not keep the server from starting, because retention may free some
            // space.
            if let Err(error) = data_dir::replace(file, format!("{line}\n").as_bytes()) {
                tracing::warn!("{error:#}; commands need --url and --token to reach the server");
            }
        }
        let (serving, stop) = oneshot::channel();
        let reloader = Reloader { requests: reloads, token: Secret::new(token) };
        let serve = api::serve(service, reloader, listener, async { _ = stop.await });
        let task = runtime.spawn(async {
            serve.await.unwrap_or_else(|error| {
                stage::fail(&anyhow::Error::new(error).context("the API failed"))
            });
        });
        Ok(Self { address, files, runtime: runtime.clone(), serving, task })
    }

    pub fn stop(self) {
        // Another program may have the port next, and must not be sent our token.
        self.files.iter().for_each(|file| _ = fs::remove_file(file));
        drop(self.serving);
        let _ = self.runtime.block_on(async { tokio::time::timeout(GRACE, self.task).await });
    }
}
