//! The two framings that a gateway may use. Each has a port of its own.

use std::borrow::Cow;

use burstline_core::event::Source;
use burstline_directip::{
    ByteOrder, Error, LegacyFrame, MoFrame, MoMessage, PREAMBLE_LEN, frame_len,
};

use crate::storage::journal;

/// The longest frame that is waited for.
const MAX_FRAME: usize = PREAMBLE_LEN + (8 << 10);

#[derive(Clone, Copy)]
pub enum Dialect {
    DirectIp,
    /// With no byte order, it is detected.
    Legacy(Option<ByteOrder>),
}

impl Dialect {
    pub fn source(self) -> Source {
        match self {
            Self::DirectIp => Source::DirectIp,
            Self::Legacy(_) => Source::Legacy,
        }
    }

    /// How many bytes the frame that starts with `prefix` needs, unless that is too many.
    pub fn needed(self, prefix: &[u8]) -> Option<usize> {
        match self {
            Self::DirectIp => {
                Some(frame_len(prefix).unwrap_or(PREAMBLE_LEN)).filter(|len| *len <= MAX_FRAME)
            }
            Self::Legacy(order) => LegacyFrame::needed(prefix, order).ok(),
        }
    }

    /// The message in a whole frame, and what the journal keeps of it.
    pub fn parse(self, frame: &[u8]) -> Result<(MoMessage<'_>, Cow<'_, [u8]>), Error> {
        Ok(match self {
            Self::DirectIp => (MoFrame::parse(frame)?.message(), frame.into()),
            Self::Legacy(order) => {
                let parsed = LegacyFrame::parse(frame, order)?;
                (parsed.message(), journal::pack_legacy(parsed.byte_order(), frame).into())
            }
        })
    }
}
