//! Mobile-originated traffic: the gateway reports each session of a device, and may wait for a
//! confirmation.

mod anomaly;
mod confirmation;
mod frame;
mod legacy;
mod message;
mod status;

pub use anomaly::Anomaly;
pub use confirmation::MoConfirmation;
pub use frame::MoFrame;
pub use legacy::{ByteOrder, ByteOrderError, LegacyFrame};
pub use message::{MAX_MO_PAYLOAD, MoHeader, MoLocation, MoMessage};
pub use status::SessionStatus;
