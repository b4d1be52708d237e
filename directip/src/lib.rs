//! The Iridium SBD DirectIP wire format, in both directions.
//!
//! By default this crate does no I/O. The optional `dial` feature adds the module `dial`, a TCP
//! client that sends a frame and reads the reply, on `tokio-uring` or plain Tokio.
//!
//! A connection carries one frame, and sometimes a reply. Read until you have [`frame_len`] bytes,
//! then parse them:
//!
//! | Frame | Sent by | Read with | Written with |
//! |---|---|---|---|
//! | MO message | the gateway | [`MoFrame::parse`] | [`MoMessage::encode`] |
//! | MO confirmation | you | [`MoConfirmation::parse`] | [`MoConfirmation::to_bytes`] |
//! | MT message | you | [`MtMessage::parse`] | [`MtMessage::encode`] |
//! | MT confirmation | the gateway | [`MtConfirmation::parse`] | [`MtConfirmation::to_bytes`] |
//!
//! Legacy DirectIP has only an MO message: read until [`LegacyFrame::needed`] bytes are there, then
//! call [`LegacyFrame::parse`]. [`MoMessage::encode_legacy`] writes one.
//!
//! Parsing borrows from the input, never allocates, and never panics. Bytes after a frame's
//! declared length are ignored.
//!
//! The messages, their parts and [`Frame`] have exactly the fields of protocol revision 1, and will
//! not gain more. You can construct and match them exhaustively. Errors and anomalies may gain
//! variants.

#![cfg_attr(not(feature = "dial"), forbid(unsafe_code))]
#![deny(missing_docs)]

#[cfg(feature = "dial")]
pub mod dial;
mod element;
mod error;
mod frame;
mod imei;
mod location;
mod mo;
mod mt;
mod wire;

pub use element::{Element, Elements};
pub use error::{EncodeError, Error, ErrorKind};
pub use frame::Frame;
pub use imei::{Imei, ImeiError};
pub use location::{Coordinates, CoordinatesError};
pub use mo::{
    Anomaly, ByteOrder, ByteOrderError, LegacyFrame, MAX_MO_PAYLOAD, MoConfirmation, MoFrame,
    MoHeader, MoLocation, MoMessage, SessionStatus,
};
pub use mt::{
    EchoedImei, MAX_MT_PAYLOAD, MAX_MT_QUEUE, MtConfirmation, MtFlags, MtLocation, MtMessage,
    MtStatus, MtViolation, Priority, PriorityError,
};
pub use wire::{PREAMBLE_LEN, REVISION, frame_len};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
