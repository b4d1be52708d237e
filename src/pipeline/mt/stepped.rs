//! The dispatcher with no threads and no sockets, for the simulation.

use std::sync::Arc;

use burstline_core::time::Time;
use burstline_directip::Imei;
use tokio::sync::mpsc;

pub use super::attempt::Answer;
use super::driver::Driver;
pub use super::driver::Input;
use super::records;
use super::sessions::Sessions;
use crate::config::Config;
use crate::storage::event_log::Submitter;
use crate::storage::index::Index;

/// The outbox and its reader of the event log, which the simulation moves one step at a time.
pub struct SteppedOutbox {
    driver: Driver,
    sessions: Sessions,
}

impl SteppedOutbox {
    pub fn new(
        config: Arc<Config>,
        index: &Index,
        events: Submitter,
        now: Time,
    ) -> anyhow::Result<Self> {
        let driver = Driver::new(
            records::restore(index, burstline_core::partition::SlotSet::ALL, config, now)?,
            events,
            mpsc::channel(1).0,
        );
        Ok(Self { driver, sessions: Sessions::new(index.log(), index.mt_handled()?) })
    }

    /// Returns the devices that a connection is wanted for.
    pub fn turn(&mut self, inputs: Vec<Input>, now: Time) -> Vec<Imei> {
        self.driver.turn(inputs, now)
    }

    /// Returns the inputs for the outbox that the event log has gained since the last call.
    pub fn read_inputs(&mut self) -> anyhow::Result<Vec<Input>> {
        let mut inputs = Vec::new();
        self.sessions.read(|updates| inputs.push(Input::Session(updates)))?;
        Ok(inputs)
    }
}
