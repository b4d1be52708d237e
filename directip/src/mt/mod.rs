//! Mobile-terminated traffic: a client asks the gateway to queue a payload for a device, ring it or
//! flush its queue, and the gateway always answers.

mod confirmation;
mod flags;
mod message;
mod priority;
mod status;
mod violation;

pub use confirmation::{EchoedImei, MtConfirmation};
pub use flags::MtFlags;
pub use message::{MtLocation, MtMessage};
pub use priority::{Priority, PriorityError};
pub use status::MtStatus;
pub use violation::MtViolation;

/// The most bytes that any device can receive in one session. Small modems take 270 or 135.
pub const MAX_MT_PAYLOAD: usize = 1890;

/// The most messages that the gateway queues for one device.
pub const MAX_MT_QUEUE: usize = 50;
