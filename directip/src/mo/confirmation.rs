//! A server's answer to an MO frame.

use crate::{Element, Elements, Error, ErrorKind, REVISION};

/// A server's reply that says whether it received an MO message. The gateway waits for one only if
/// the device is provisioned for confirmations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MoConfirmation {
    /// The server has the message, so the gateway may delete it.
    Success,
    /// The gateway must send the message again. All later messages wait until then.
    Failure,
}

impl MoConfirmation {
    /// The length of the frame that [`to_bytes`](Self::to_bytes) gives.
    pub const LEN: usize = 7;

    /// The whole frame.
    pub const fn to_bytes(self) -> [u8; Self::LEN] {
        let status = matches!(self, Self::Success) as u8;
        [REVISION, 0, 4, Element::MO_CONFIRMATION, 0, 1, status]
    }

    /// Parses the frame at the start of `bytes`, skipping unknown elements.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let element = Elements::parse(bytes)?.only(Element::MO_CONFIRMATION)?;
        match element.fixed()?.0 {
            [1] => Ok(Self::Success),
            [0] => Ok(Self::Failure),
            &[other] => Err(element.error_at(0, ErrorKind::InvalidConfirmation(other))),
        }
    }
}
