//! A request to send an MT message, from the API or a plugin.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Position;

/// An MT request that has not been checked yet. A field that is `None` takes the customer's
/// default.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct MtRequest {
    pub payload: Vec<u8>,
    pub priority: Option<u8>,
    pub flush: bool,
    pub ring: bool,
    pub location: Option<LocationUpdate>,
    pub assign_mtmsn: Option<bool>,
    pub at_most_once: Option<bool>,
    /// How long the message is retried, in seconds.
    pub expires_in: Option<u32>,
}

/// Where the gateway should send the ring alert for the device.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase", deny_unknown_fields)]
pub enum LocationUpdate {
    Position(Position),
    Cell { lac: u16, cell_id: u16 },
}

impl LocationUpdate {
    pub fn is_on_earth(self) -> bool {
        !matches!(self, Self::Position(at) if !at.is_on_earth())
    }
}

/// The options that a client gives with a message. Each one overrides the plugin's choice.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct MtOptions {
    pub priority: Option<u8>,
    pub flush: Option<bool>,
    pub ring: Option<bool>,
    pub location: Option<LocationUpdate>,
    pub assign_mtmsn: Option<bool>,
    pub at_most_once: Option<bool>,
    pub expires_in: Option<u32>,
}

impl MtOptions {
    pub fn apply_to(self, base: MtRequest) -> MtRequest {
        MtRequest {
            payload: base.payload,
            priority: self.priority.or(base.priority),
            flush: self.flush.unwrap_or(base.flush),
            ring: self.ring.unwrap_or(base.ring),
            location: self.location.or(base.location),
            assign_mtmsn: self.assign_mtmsn.or(base.assign_mtmsn),
            at_most_once: self.at_most_once.or(base.at_most_once),
            expires_in: self.expires_in.or(base.expires_in),
        }
    }
}
