//! The defects that the parser tolerates in an MO frame.

use std::fmt;

use crate::element::Named;
use crate::{CoordinatesError, Element, MAX_MO_PAYLOAD, MoLocation, SessionStatus};

/// A defect in an MO frame: something that the specifications do not allow, but the parser
/// tolerates.
///
/// Its `Display` shows, in hex, every byte that the parsed message leaves out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Anomaly<'a> {
    /// An element that has no meaning in an MO frame.
    UnknownElement(Element<'a>),
    /// A header or location with bytes after its known fields, which were read as usual.
    LongElement {
        /// The whole element.
        element: Element<'a>,
        /// The bytes after the known fields.
        extra: &'a [u8],
    },
    /// A payload over [`MAX_MO_PAYLOAD`]. The message has all of it.
    LongPayload {
        /// The payload's length.
        len: usize,
    },
    /// A session status that no specification lists.
    UnknownStatus(SessionStatus),
    /// A location that is out of range. The message has no location.
    BadLocation {
        /// The whole element.
        element: Element<'a>,
        /// What is wrong with it.
        cause: CoordinatesError,
    },
    /// A location too short for its fields. The message has no location.
    ShortLocation(Element<'a>),
    /// A second or later location. The message has only the first.
    RepeatedLocation(Element<'a>),
    /// The bytes of a legacy frame's latitude and longitude, which are out of range. The message
    /// has no location.
    BadLegacyLocation(&'a [u8]),
}

impl Anomaly<'_> {
    /// A stable name for programs: `unknown_element`, `long_element`, `long_payload`,
    /// `unknown_status`, `bad_location` (out of range or too short) or `repeated_location`.
    pub fn code(&self) -> &'static str {
        match self {
            Self::UnknownElement(_) => "unknown_element",
            Self::LongElement { .. } => "long_element",
            Self::LongPayload { .. } => "long_payload",
            Self::UnknownStatus(_) => "unknown_status",
            Self::BadLocation { .. } | Self::ShortLocation(_) | Self::BadLegacyLocation(_) => {
                "bad_location"
            }
            Self::RepeatedLocation(_) => "repeated_location",
        }
    }
}

impl fmt::Display for Anomaly<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::UnknownElement(Element { offset, id, body }) => {
                write!(f, "unexpected {} at byte {offset}: {}", Named(id), Hex(body))
            }
            Self::LongElement { element: Element { offset, id, .. }, extra } => {
                write!(f, "{} at byte {offset} has extra bytes: {}", Named(id), Hex(extra))
            }
            Self::LongPayload { len } => {
                write!(f, "the payload has {len} bytes, but no device sends over {MAX_MO_PAYLOAD}")
            }
            Self::UnknownStatus(status) => {
                write!(f, "session status {} is unknown", u8::from(status))
            }
            Self::BadLocation { element: Element { offset, body, .. }, cause } => {
                write!(f, "location at byte {offset} ignored, as {cause}: {}", Hex(body))
            }
            Self::ShortLocation(Element { offset, body, .. }) => write!(
                f,
                "location at byte {offset} ignored, as it has {} of {} bytes: {}",
                body.len(),
                MoLocation::LEN,
                Hex(body),
            ),
            Self::BadLegacyLocation(bytes) => {
                write!(f, "location ignored, as it is not on the globe: {}", Hex(bytes))
            }
            Self::RepeatedLocation(Element { offset, body, .. }) => {
                write!(
                    f,
                    "location at byte {offset} ignored, as it is not the first: {}",
                    Hex(body)
                )
            }
        }
    }
}

struct Hex<'a>(&'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return f.write_str("(empty)");
        }
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}
