//! Takes MO messages from the gateway: accept, read one frame, store it, confirm it, close.
//!
//! [`machine`] holds every rule and has no socket and no clock. The drivers [`uring`] and [`poll`]
//! only move bytes for it. The journal is written on this same thread, so a lone message crosses
//! no thread; while one batch syncs, the next gathers in the kernel's socket buffers.
//!
//! Nothing here knows of customers, plugins or sinks, so none of them can delay a confirmation.

mod door;
mod duplicates;
mod intake;
mod listener;
mod machine;
mod poll;
mod proxy;
#[cfg(test)]
mod tests;
#[allow(unsafe_code)]
mod uring;

use std::net::{SocketAddr, TcpListener};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, anyhow};
use crossbeam_channel::Sender;

use crate::config::{Io, Mo};
use crate::log::Writer;
use crate::metrics::Metrics;
use crate::stage::Stage;
pub use door::{Closed, Door};
pub use intake::Intake;
#[cfg(test)]
pub use intake::Now;
pub use listener::bind;
#[cfg(test)]
pub use machine::Action;
pub use machine::Machine;

/// A spell of listening. It ends when the other end of `stop` closes and all is served.
struct Shift {
    listener: TcpListener,
    stop: UnixStream,
}

/// The ingest threads, and their port.
pub struct Ingest {
    pub address: SocketAddr,
    /// `uring` or `poll`.
    pub driver: &'static str,
    pub door: Door,
    /// From the service manager, which keeps it open also while we do not listen.
    inherited: Option<TcpListener>,
    rings: Vec<(Sender<Shift>, Stage)>,
    /// The other end of the present shifts' `stop`.
    open: Option<UnixStream>,
    metrics: Arc<Metrics>,
}

impl Ingest {
    /// Makes all ready. The port stays closed until [`Ingest::open`].
    pub fn start(config: &Mo, journal: Writer, metrics: Arc<Metrics>) -> anyhow::Result<Self> {
        let inherited = config.socket_activation.then(listener::inherit).transpose()?;
        let address = inherited.as_ref().map_or(Ok(config.listen.0), TcpListener::local_addr)?;
        let max_connections = listener::room_for_connections(config.max_connections, config.rings);
        let intake = Intake::open(journal, config.duplicate_window, metrics.clone())?;

        let (mut rings, mut io) = (Vec::new(), config.io);
        for _ in 0..config.rings {
            let (shifts, queue) = crossbeam_channel::bounded(1);
            let (chosen, choice) = crossbeam_channel::bounded(1);
            let (config, intake, metrics) =
                (Mo { max_connections, ..config.clone() }, intake.clone(), metrics.clone());
            let stage = Stage::spawn("ingest", move || {
                // A ring belongs to the thread that made it.
                let ring = match choose_ring(io) {
                    Ok(ring) => ring,
                    Err(error) => return Ok(chosen.send(Err(error))?),
                };
                chosen.send(Ok(ring.is_some()))?;
                match ring {
                    Some(ring) => uring::run(ring, queue, Machine::new(config, intake, metrics)),
                    None => poll::run(queue, Machine::new(config, intake, metrics)),
                }
                .context("cannot take messages")
            });
            if !choice.recv()?? {
                io = Io::Poll;
            }
            rings.push((shifts, stage));
        }
        let driver = if io == Io::Poll { "poll" } else { "uring" };
        let door = Door { intake, metrics: metrics.clone() };
        Ok(Self { address, driver, door, inherited, rings, open: None, metrics })
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// From here on the kernel takes messages for us, so we must be able to store them.
    pub fn open(&mut self) -> anyhow::Result<()> {
        let listeners = match &self.inherited {
            Some(inherited) => vec![inherited.try_clone()?],
            None => listener::bind_several(self.address, self.rings.len())?,
        };
        self.address = listeners[0].local_addr()?;
        let (open, stop) = UnixStream::pair()?;
        for ((shifts, _), listener) in self.rings.iter().zip(listeners) {
            shifts
                .send(Shift { listener, stop: stop.try_clone()? })
                .map_err(|_| anyhow!("ingest has stopped"))?;
        }
        self.open = Some(open);
        self.metrics.ready.store(true, Relaxed);
        Ok(())
    }

    /// Stops listening, so that the gateway keeps its messages. What the kernel has taken is served.
    pub fn close(&mut self) {
        self.metrics.ready.store(false, Relaxed);
        self.open = None;
    }

    /// Closes, and returns once every connection is done.
    pub fn stop(mut self) {
        self.close();
        for (shifts, stage) in self.rings {
            drop(shifts);
            stage.join();
        }
    }
}

fn choose_ring(io: Io) -> anyhow::Result<Option<io_uring::IoUring>> {
    if io == Io::Poll {
        return Ok(None);
    }
    match uring::open().map_err(|cause| uring::explain(&cause)) {
        Ok(ring) => Ok(Some(ring)),
        Err(why) if io == Io::Uring => Err(anyhow!("{why}, or set `mo.io = \"auto\"`")),
        Err(why) => {
            tracing::warn!("{why}. The poll driver runs instead, with the same guarantees");
            Ok(None)
        }
    }
}
