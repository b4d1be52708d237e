//! What the plugin remembers about the link to one vehicle.

use std::time::Duration;

use burstline_plugin::{Problem, State};
use serde::{Deserialize, Serialize};

/// Long enough for a vehicle that is stored between seasons.
const LIFETIME: Duration = Duration::from_secs(366 * 24 * 3600);

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Link {
    /// The sequence number of the next command.
    pub(crate) seq: u8,
    /// The version of the vehicle's last good frame.
    pub(crate) version: Option<u8>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Stored {
    Link(Link),
    /// Burstline 0.1 stored only the sequence number.
    Seq(u8),
}

impl Link {
    pub(crate) fn load(state: &State) -> Self {
        match state.get() {
            Some(Stored::Link(link)) => link,
            Some(Stored::Seq(seq)) => Self { seq, version: None },
            None => Self::default(),
        }
    }

    pub(crate) fn save(&self, state: &mut State) -> Result<(), Problem> {
        state.set(self, LIFETIME)
    }
}
