//! Iterates over a frame's information elements without interpreting them. Every parser uses this.

use std::fmt;
use std::iter::FusedIterator;

use crate::{Error, ErrorKind, PREAMBLE_LEN, REVISION, frame_len};

/// One information element of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Element<'a> {
    /// The offset of the element's identifier from the start of the frame.
    pub offset: usize,
    /// The information element identifier (IEI).
    pub id: u8,
    /// The bytes after the identifier and the length.
    pub body: &'a [u8],
}

impl<'a> Element<'a> {
    /// Identifies an MO header.
    pub const MO_HEADER: u8 = 0x01;
    /// Identifies an MO payload.
    pub const MO_PAYLOAD: u8 = 0x02;
    /// Identifies the gateway's estimate of where a device is.
    pub const MO_LOCATION: u8 = 0x03;
    /// Identifies an MO confirmation.
    pub const MO_CONFIRMATION: u8 = 0x05;
    /// Identifies an MT header.
    pub const MT_HEADER: u8 = 0x41;
    /// Identifies an MT payload.
    pub const MT_PAYLOAD: u8 = 0x42;
    /// Identifies an MT location given as latitude and longitude.
    pub const MT_POSITION: u8 = 0x43;
    /// Identifies an MT confirmation.
    pub const MT_CONFIRMATION: u8 = 0x44;
    /// Identifies an MT location given as location area code and cell.
    pub const MT_CELL: u8 = 0x45;
    /// Identifies an MT priority.
    pub const MT_PRIORITY: u8 = 0x46;

    /// The element's name, such as `"MO header"`, if its identifier is known.
    pub fn name(&self) -> Option<&'static str> {
        name(self.id)
    }

    /// Splits the body into its `N` specified bytes and any extra bytes after them.
    #[inline]
    pub(crate) fn fixed<const N: usize>(&self) -> Result<(&'a [u8; N], &'a [u8]), Error> {
        let kind = ErrorKind::ShortElement { id: self.id, len: self.body.len(), needed: N };
        self.body.split_first_chunk().ok_or(Error::new(self.offset, kind))
    }

    /// An error about the byte at `index` of the body.
    pub(crate) fn error_at(&self, index: usize, kind: ErrorKind) -> Error {
        Error::new(self.offset + PREAMBLE_LEN + index, kind)
    }

    /// Stores this element's `value` in `slot`. Fails if an earlier element already filled it.
    #[inline]
    pub(crate) fn fill<T>(&self, slot: &mut Option<T>, value: T) -> Result<(), Error> {
        match slot.replace(value) {
            None => Ok(()),
            Some(_) => Err(Error::new(self.offset, ErrorKind::RepeatedElement { id: self.id })),
        }
    }
}

fn name(id: u8) -> Option<&'static str> {
    Some(match id {
        Element::MO_HEADER => "MO header",
        Element::MO_PAYLOAD => "MO payload",
        Element::MO_LOCATION => "MO location",
        Element::MO_CONFIRMATION => "MO confirmation",
        Element::MT_HEADER => "MT header",
        Element::MT_PAYLOAD => "MT payload",
        Element::MT_POSITION => "MT position",
        Element::MT_CONFIRMATION => "MT confirmation",
        Element::MT_CELL => "MT LAC and cell",
        Element::MT_PRIORITY => "MT priority",
        _ => return None,
    })
}

/// Displays an identifier for an error message: `MO header (0x01)` or `element 0x7f`.
pub(crate) struct Named(pub(crate) u8);

impl fmt::Display for Named {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match name(self.0) {
            Some(name) => write!(f, "{name} ({:#04x})", self.0),
            None => write!(f, "element {:#04x}", self.0),
        }
    }
}

/// The elements of one frame, in wire order. The iterator ends after its first error.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Elements<'a> {
    rest: &'a [u8],
    offset: usize,
}

impl<'a> Elements<'a> {
    /// Starts reading a frame. Checks the revision, and that `bytes` has the declared length.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        if let Some(&revision) = bytes.first()
            && revision != REVISION
        {
            return Err(Error::new(0, ErrorKind::UnknownRevision(revision)));
        }
        let needed = frame_len(bytes).unwrap_or(PREAMBLE_LEN);
        match bytes.get(PREAMBLE_LEN..needed) {
            Some(rest) => Ok(Self { rest, offset: PREAMBLE_LEN }),
            None => Err(Error::new(bytes.len(), ErrorKind::Truncated { needed })),
        }
    }

    /// The one element with this `id`, after checking that the whole frame is well formed.
    pub(crate) fn only(self, id: u8) -> Result<Element<'a>, Error> {
        let mut found = None;
        for element in self {
            let element = element?;
            if element.id == id {
                element.fill(&mut found, element)?;
            }
        }
        found.ok_or(Error::missing(id))
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = Result<Element<'a>, Error>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let offset = self.offset;
        let bytes = std::mem::take(&mut self.rest);
        let &id = bytes.first()?;

        let Some((&[_, high, low], after)) = bytes.split_first_chunk() else {
            return Some(Err(Error::new(offset, ErrorKind::StrayBytes { len: bytes.len() })));
        };
        let declared = usize::from(u16::from_be_bytes([high, low]));
        let Some((body, rest)) = after.split_at_checked(declared) else {
            let kind = ErrorKind::ElementOverrun { id, declared, available: after.len() };
            return Some(Err(Error::new(offset, kind)));
        };

        self.rest = rest;
        self.offset += PREAMBLE_LEN + declared;
        Some(Ok(Element { offset, id, body }))
    }
}

impl FusedIterator for Elements<'_> {}
