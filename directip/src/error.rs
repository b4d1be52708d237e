//! Why bytes are not a frame, and why a message does not fit in one. No error owns heap memory.

use crate::element::Named;
use crate::{CoordinatesError, ImeiError, MAX_MO_PAYLOAD, PREAMBLE_LEN};

/// Why a frame cannot be parsed, and where.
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

    /// Where the fault is, counted from 0 at the start of the frame. If the input is cut short,
    /// this is its length.
    pub fn offset(&self) -> usize {
        self.offset
    }

    /// What the fault is.
    pub fn kind(&self) -> &ErrorKind {
        &self.kind
    }
}

/// The cause of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The input ends before the frame does. More bytes may mend this error, and no other.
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
    /// An element gives again what an earlier one gave, and we cannot tell which is meant.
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
    /// A number in a legacy frame is too large for what it stands for.
    #[error("the {name} is {value}, but at most {max}: check the byte order")]
    OutOfRange {
        /// The field, in words.
        name: &'static str,
        /// What it holds.
        value: u32,
        /// The most that it may hold.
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
