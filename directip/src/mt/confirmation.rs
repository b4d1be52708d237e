//! The gateway's answer to an MT message.

use std::fmt;

use crate::wire::{field, join, opening};
use crate::{Element, Elements, Error, Imei, MtStatus, PREAMBLE_LEN, REVISION};

const BODY_LEN: usize = 25;

/// The gateway's answer to an MT message. Success means that the payload is queued, not that the
/// device has it. A later MO message with the payload's MTMSN shows the delivery.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MtConfirmation {
    /// The client message id of the MT message.
    pub client_message_id: u32,
    /// The IMEI of the MT message, even if it is malformed.
    pub imei: EchoedImei,
    /// The gateway's reference for the payload; 0 after a refusal.
    pub auto_id: u32,
    /// Whether the gateway accepted the message, and the queue position or the reason.
    pub status: MtStatus,
}

impl MtConfirmation {
    /// The length of the frame that [`to_bytes`](Self::to_bytes) gives.
    pub const LEN: usize = 2 * PREAMBLE_LEN + BODY_LEN;

    /// Builds a refusal of `request`, which may be malformed. It copies as much of the client
    /// message id and IMEI as the first MT header holds, and fills the rest with zero bytes.
    pub fn refusing(request: &[u8], status: MtStatus) -> Self {
        let header = Elements::parse(request)
            .into_iter()
            .flatten()
            .map_while(Result::ok)
            .find(|element| element.id == Element::MT_HEADER);
        let mut echo = [0; 4 + Imei::LEN];
        for (to, from) in echo.iter_mut().zip(header.map_or(&[][..], |header| header.body)) {
            *to = *from;
        }
        Self {
            client_message_id: u32::from_be_bytes(field::<0, _, _>(&echo)),
            imei: EchoedImei(field::<4, _, _>(&echo)),
            auto_id: 0,
            status,
        }
    }

    /// Parses the frame at the start of `bytes`, skipping unknown elements.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let element = Elements::parse(bytes)?.only(Element::MT_CONFIRMATION)?;
        let (body, _) = element.fixed::<BODY_LEN>()?;
        Ok(Self {
            client_message_id: u32::from_be_bytes(field::<0, _, _>(body)),
            imei: EchoedImei(field::<4, _, _>(body)),
            auto_id: u32::from_be_bytes(field::<19, _, _>(body)),
            status: i16::from_be_bytes(field::<23, _, _>(body)).into(),
        })
    }

    /// The whole frame.
    pub fn to_bytes(&self) -> [u8; Self::LEN] {
        join(&[
            &opening(REVISION, (PREAMBLE_LEN + BODY_LEN) as u16),
            &opening(Element::MT_CONFIRMATION, BODY_LEN as u16),
            &self.client_message_id.to_be_bytes(),
            &self.imei.0,
            &self.auto_id.to_be_bytes(),
            &i16::from(self.status).to_be_bytes(),
        ])
    }
}

/// The 15 bytes in a confirmation's IMEI field. They may have any value, because the gateway also
/// answers messages whose IMEI is malformed. You can compare them with an [`Imei`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct EchoedImei(pub [u8; Imei::LEN]);

impl EchoedImei {
    /// The IMEI, if the bytes are one.
    pub fn to_imei(self) -> Option<Imei> {
        Imei::from_bytes(&self.0).ok()
    }
}

impl From<Imei> for EchoedImei {
    fn from(imei: Imei) -> Self {
        Self(*imei.as_bytes())
    }
}

impl PartialEq<Imei> for EchoedImei {
    fn eq(&self, imei: &Imei) -> bool {
        self.0 == *imei.as_bytes()
    }
}

/// Escapes the bytes that are not printable ASCII.
impl fmt::Display for EchoedImei {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

impl fmt::Debug for EchoedImei {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "EchoedImei({self})")
    }
}
