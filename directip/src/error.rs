//! The errors of parsing and encoding. No error owns heap memory.

use crate::element::Named;
use crate::{CoordinatesError, ImeiError, MAX_MO_PAYLOAD, PREAMBLE_LEN};

/// A parse error: its cause, and its offset in the frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("at byte {offset}: {kind}")]
pub struct Error {
    offset: usize,
    kind: ErrorKind,
}

impl Error {
    pub(crate) fn new(offset: usize, kind: ErrorKind) -> Self {
        Self { offset, kind }
    }

    pub(crate) fn missing(id: u8) -> Self {
        Self::new(PREAMBLE_LEN, ErrorKind::MissingElement { id })
    }

    /// The offset of the error from the start of the frame. If the input is cut short, this is the
    /// input's length.
    pub fn offset(&self) -> usize {
        self.offset
    }

    /// The cause of the error.
    pub fn kind(&self) -> &ErrorKind {
        &self.kind
    }
}

/// The cause of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The input ends before the frame does. This is the only error that more bytes can fix.
    #[error("the frame is cut short: it needs {needed} bytes")]
    Truncated {
        /// The frame's length, or that of its preamble or legacy header if even that is incomplete.
        needed: usize,
    },
    /// The first byte is not [`REVISION`](crate::REVISION).
    #[error("protocol revision {0} is unknown: a DirectIP frame starts with 0x01")]
    UnknownRevision(u8),
    /// The frame ends inside an element's identifier and length.
    #[error("the frame ends {len} of 3 bytes into an element's identifier and length")]
    StrayBytes {
        /// How many bytes are left over: 1 or 2.
        len: usize,
    },
    /// An element is longer than the rest of its frame.
    #[error("{} declares {declared} bytes, but the frame has {available} left", Named(*id))]
    ElementOverrun {
        /// The element's identifier.
        id: u8,
        /// The length it declares.
        declared: usize,
        /// The bytes left in the frame.
        available: usize,
    },
    /// An element is too short for its fields.
    #[error("{} has {len} bytes, but needs {needed}", Named(*id))]
    ShortElement {
        /// The element's identifier.
        id: u8,
        /// Its length.
        len: usize,
        /// The specified length.
        needed: usize,
    },
    /// An element that this kind of frame must have is absent.
    #[error("the frame has no {}", Named(*id))]
    MissingElement {
        /// The absent element's identifier.
        id: u8,
    },
    /// An element repeats an earlier one, so it is unclear which of the two is meant.
    #[error("{} repeats an earlier element", Named(*id))]
    RepeatedElement {
        /// The later element's identifier.
        id: u8,
    },
    /// No element tells what kind of frame this is.
    #[error("the frame has no MO or MT header and no confirmation")]
    UnknownFrame,
    /// A header's IMEI is not all digits.
    #[error(transparent)]
    InvalidImei(ImeiError),
    /// An MT message's position is out of range.
    #[error(transparent)]
    InvalidCoordinates(CoordinatesError),
    /// An MO confirmation's status is neither 0 nor 1.
    #[error("confirmation status {0} is neither 1 (success) nor 0 (failure)")]
    InvalidConfirmation(u8),
    /// A number in a legacy frame is too large for its field.
    #[error("the {name} is {value}, but at most {max}: check the byte order")]
    OutOfRange {
        /// The field's name.
        name: &'static str,
        /// The value in the frame.
        value: u32,
        /// The largest valid value.
        max: u32,
    },
}

/// Why a message cannot be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EncodeError {
    /// The elements do not fit the frame's 16-bit length.
    #[error("the message takes {len} bytes, but a frame holds 65535: shorten the payload")]
    TooLong {
        /// The length the frame would have to declare.
        len: usize,
    },
    /// The payload is over [`MAX_MO_PAYLOAD`], which a legacy frame cannot carry.
    #[error("the payload has {len} bytes, but a legacy frame holds {MAX_MO_PAYLOAD}: shorten it")]
    LegacyPayload {
        /// The payload's length.
        len: usize,
    },
}
