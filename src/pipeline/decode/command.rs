//! Commands for devices, which a plugin's `encode` turns into MT messages.

use std::sync::Arc;

use burstline_core::event::{MtRequest, Problem};
use burstline_directip::Imei;
use crossbeam_channel::Sender;
use parking_lot::RwLock;

use super::worker::Job;
use super::worker_of;
use crate::storage::event_log::Draft;

/// A plugin's message, and the record of the device's new state if it has changed.
pub type EncodeResult = Result<(MtRequest, Option<Draft>), Problem>;

/// A command on its way to the lane that owns the device's state.
pub struct Command {
    pub imei: Imei,
    /// The device's customer, as the sender knew it.
    pub customer: Option<String>,
    pub json: String,
    /// Takes the result on the lane's thread, and says whether the message is accepted. If it is,
    /// the state's record must have been submitted, so that it is ahead of the device's next one.
    pub submit: Box<dyn FnOnce(EncodeResult) -> bool + Send>,
}

/// The way to the workers' queues. Clones share it.
#[derive(Clone)]
pub struct Encoder(Arc<RwLock<Vec<Sender<Job>>>>);

impl Encoder {
    pub(super) fn new(queues: Vec<Sender<Job>>) -> Self {
        Self(Arc::new(RwLock::new(queues)))
    }

    /// May block while the worker's queue is full. The command is dropped if its lane has too
    /// many, or if decoding stops first.
    pub fn encode(&self, command: Command) {
        let queues = self.0.read();
        if !queues.is_empty() {
            let _ = queues[worker_of(Some(command.imei), queues.len())].send(Job::Encode(command));
        }
    }

    /// Lets go of the queues, so that no clone can leave a command where no worker will look.
    pub(super) fn close(&self) {
        self.0.write().clear();
    }
}
