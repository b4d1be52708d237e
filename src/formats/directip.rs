//! The two framings that a gateway may use. Each has a port of its own.

use std::borrow::Cow;

use burstline_core::event::Source;
use burstline_directip::{
    ByteOrder, Error, LegacyFrame, MoFrame, MoMessage, PREAMBLE_LEN, frame_len,
};

/// The longest frame that the server accepts.
const MAX_FRAME: usize = PREAMBLE_LEN + (8 << 10);

/// The framing of an MO connection.
#[derive(Clone, Copy)]
pub enum Dialect {
    DirectIp,
    /// Legacy DirectIP. If no byte order is given, it is detected in each frame.
    Legacy(Option<ByteOrder>),
}

impl Dialect {
    pub fn source(self) -> Source {
        match self {
            Self::DirectIp => Source::DirectIp,
            Self::Legacy(_) => Source::Legacy,
        }
    }

    /// The length of the frame that starts with `prefix`, as far as it is known. It is `None` if
    /// the frame is too long.
    pub fn needed(self, prefix: &[u8]) -> Option<usize> {
        match self {
            Self::DirectIp => {
                Some(frame_len(prefix).unwrap_or(PREAMBLE_LEN)).filter(|len| *len <= MAX_FRAME)
            }
            Self::Legacy(order) => LegacyFrame::needed(prefix, order).ok(),
        }
    }

    /// Parses a whole frame. It returns the message, and the bytes to store in the journal.
    pub fn parse(self, frame: &[u8]) -> Result<(MoMessage<'_>, Cow<'_, [u8]>), Error> {
        Ok(match self {
            Self::DirectIp => (MoFrame::parse(frame)?.message(), frame.into()),
            Self::Legacy(order) => {
                let parsed = LegacyFrame::parse(frame, order)?;
                (parsed.message(), pack_legacy(parsed.byte_order(), frame).into())
            }
        })
    }
}

/// Builds the bytes of a journal entry for a Legacy frame. The byte order is stored in front of the frame,
/// because it may have come from the config.
pub fn pack_legacy(order: ByteOrder, frame: &[u8]) -> Vec<u8> {
    [&[if order == ByteOrder::Big { b'B' } else { b'L' }], frame].concat()
}

/// The inverse of [`pack_legacy`].
pub fn unpack_legacy(bytes: &[u8]) -> Result<LegacyFrame<'_>, burstline_directip::Error> {
    let order = if bytes.starts_with(b"B") { ByteOrder::Big } else { ByteOrder::Little };
    LegacyFrame::parse(bytes.get(1..).unwrap_or_default(), Some(order))
}
