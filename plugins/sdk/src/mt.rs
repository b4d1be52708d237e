//! Commands, and the messages for a device that they become.

use serde::de::DeserializeOwned;

use crate::{Position, Problem, plugin};

/// What an operator asks of a device: the `command` of an MT request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Command {
    /// The device's 15 digits.
    pub imei: String,
    pub(crate) json: String,
}

impl Command {
    /// The command as your own type, or a `bad_command` problem that names the wrong key.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        plugin::parse(&self.json).map_err(|why| Problem::new("bad_command", why))
    }
}

/// A message for a device. An option left as `None` takes the customer's default.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Mt {
    /// Another device of the same customer. `None` is the device at hand.
    pub imei: Option<String>,
    /// Empty for a ring alert, flush or location update alone.
    pub payload: Vec<u8>,
    /// 1 (highest) to 5.
    pub priority: Option<u8>,
    /// Delete what is queued for the device first.
    pub flush: bool,
    /// Send a ring alert. The payload must be empty.
    pub ring: bool,
    /// Where the gateway should look for the device.
    pub location: Option<LocationUpdate>,
    /// Let the server, not the gateway, number the message.
    pub assign_mtmsn: Option<bool>,
    /// When it is unknown whether the gateway took the message, do not send it again.
    pub at_most_once: Option<bool>,
    /// Give up after this long.
    pub expires_in_seconds: Option<u32>,
}

impl Mt {
    /// A message with this payload for the device at hand.
    pub fn new(payload: impl Into<Vec<u8>>) -> Self {
        Self { payload: payload.into(), ..Self::default() }
    }
}

/// Where the gateway should look for a device when it rings it.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum LocationUpdate {
    /// A place on Earth.
    Position(Position),
    /// A place in the Iridium network.
    Cell {
        /// The location area code.
        lac: u16,
        /// The cell within that area.
        cell_id: u16,
    },
}
