//! Takes MO messages from the gateway: accept, read one frame, store it, confirm it, close.
//!
//! [`machine`] holds every rule and has no socket and no clock. The drivers [`uring`] and [`poll`]
//! only move bytes for it. The journal is written on this same thread, so a lone message crosses
//! no thread; while one batch syncs, the next gathers in the kernel's socket buffers.
//!
//! Nothing here knows of customers, plugins or sinks, so none of them can delay a confirmation.

mod counters;
mod duplicates;
mod intake;
mod listener;
mod machine;
mod poll;
#[cfg(test)]
mod tests;
#[allow(unsafe_code)]
mod uring;

use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use anyhow::{Context, anyhow};

use crate::config::{Io, Mo};
use crate::log::Writer;
use crate::stage::Stage;
pub use counters::Counters;
use intake::Intake;
pub use listener::bind;
use machine::Machine;

/// The running ingest thread.
pub struct Ingest {
    pub address: SocketAddr,
    /// `uring` or `poll`.
    pub driver: &'static str,
    /// The driver watches the other end, and stops when this one closes.
    running: UnixStream,
    stage: Stage,
}

impl Ingest {
    pub fn start(config: &Mo, journal: Writer, counters: Arc<Counters>) -> anyhow::Result<Self> {
        let max_connections = listener::room_for_connections(config.max_connections);
        let config = Mo { max_connections, ..config.clone() };
        let intake = Intake::open(journal, config.duplicate_window, counters.clone())?;
        // From here on the kernel takes messages for us, so all else has to be ready.
        let listener = bind(config.listen.0, "mo.listen")?;
        let address = listener.local_addr()?;
        let (running, stop) = UnixStream::pair()?;

        let (chosen, choice) = crossbeam_channel::bounded(1);
        let stage = Stage::spawn("ingest", move || {
            // A ring belongs to the thread that made it.
            let ring = match choose_ring(config.io) {
                Ok(ring) => ring,
                Err(error) => return Ok(chosen.send(Err(error))?),
            };
            chosen.send(Ok(if ring.is_some() { "uring" } else { "poll" }))?;
            match ring {
                Some(ring) => {
                    uring::run(ring, listener, &stop, Machine::new(config, intake, counters))
                }
                None => poll::run(listener, &stop, Machine::new(config, intake, counters)),
            }
            .context("cannot take messages")
        });
        Ok(Self { address, driver: choice.recv()??, running, stage })
    }

    /// Stops listening, and returns once every connection that the kernel had taken is served.
    pub fn stop(self) {
        drop(self.running);
        self.stage.join();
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
