//! Parses a frame of any of the four kinds, for tools that do not know which kind they have.

use crate::{
    Element, Elements, Error, ErrorKind, MoConfirmation, MoFrame, MtConfirmation, MtMessage,
    PREAMBLE_LEN,
};

/// Any DirectIP frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    /// A session report, from the gateway.
    Mo(MoFrame<'a>),
    /// The answer to a session report.
    MoConfirmation(MoConfirmation),
    /// A request to the gateway.
    Mt(MtMessage<'a>),
    /// The gateway's answer to a request.
    MtConfirmation(MtConfirmation),
}

impl<'a> Frame<'a> {
    /// Parses a frame as the kind that its first header or confirmation element names.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        for element in Elements::parse(bytes)? {
            return match element?.id {
                Element::MO_HEADER => MoFrame::parse(bytes).map(Self::Mo),
                Element::MO_CONFIRMATION => MoConfirmation::parse(bytes).map(Self::MoConfirmation),
                Element::MT_HEADER => MtMessage::parse(bytes).map(Self::Mt),
                Element::MT_CONFIRMATION => MtConfirmation::parse(bytes).map(Self::MtConfirmation),
                _ => continue,
            };
        }
        Err(Error::new(PREAMBLE_LEN, ErrorKind::UnknownFrame))
    }
}
