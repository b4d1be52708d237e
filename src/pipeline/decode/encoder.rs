//! Passes each command to the worker that decodes for its device.

use std::sync::Arc;

use crossbeam_channel::Sender;
use parking_lot::RwLock;

use super::command::Command;
use super::worker::Job;
use super::worker_of;

/// A handle to the workers' queues, for commands. Clones share it.
#[derive(Clone)]
pub struct Encoder(Arc<RwLock<Vec<Sender<Job>>>>);

impl Encoder {
    pub(super) fn new(queues: Vec<Sender<Job>>) -> Self {
        Self(Arc::new(RwLock::new(queues)))
    }

    /// Queues a command, and blocks while the worker's queue is full. The command is dropped if
    /// its lane has too many, or if decoding stops first.
    pub fn encode(&self, command: Command) {
        let queues = self.0.read();
        if !queues.is_empty() {
            let _ = queues[worker_of(Some(command.imei), queues.len())].send(Job::Encode(command));
        }
    }

    /// Drops the queues, so that no clone can queue a command that no worker will read.
    pub(super) fn close(&self) {
        self.0.write().clear();
    }
}
